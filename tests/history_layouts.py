"""One history, written in the layouts that utilities and their tools use.

Each writer takes kW by interval start, with a column for each meter, and returns a file's text.
"""

import numpy as np
import pandas as pd


def _hours(kw):
    return (kw.index[1] - kw.index[0]) / pd.Timedelta(hours=1)


def _ends(kw):
    return kw.index + (kw.index[1] - kw.index[0])


def _long(kw):
    """Meter after meter."""
    rows = kw.rename_axis("time").reset_index().melt("time", var_name="meter", value_name="kw")
    return rows.assign(kwh=rows["kw"] * _hours(kw), end=rows["time"] + (kw.index[1] - kw.index[0]))


def _csv(columns, **options):
    return pd.DataFrame(columns).to_csv(index=False, **options)


def _by_day(kw, headings):
    days = kw.index.normalize().unique()
    parts = [
        pd.DataFrame((kw[meter] * _hours(kw)).to_numpy().reshape(len(days), -1), columns=headings)
        for meter in kw
    ]
    return pd.concat(parts, keys=kw.columns, names=["meter", None]).reset_index(0), np.tile(
        days, len(parts)
    )


def _with_clock(kw, clock, suffix=" [kW]", values=None):
    values = kw if values is None else values
    return _csv(clock | {meter + suffix: values[meter].to_numpy() for meter in kw})


def wide(kw):
    return _with_clock(kw, {"time": kw.index}, "")


def watts_in_a_block_of_metadata(kw):
    head = "Site;Kind;From;Unite;Pas\n42;Load curve;01/05/2023;W;\n"
    return head + (1000 * kw).to_csv(sep=";", index_label="Horodate", decimal=",")


def units_in_the_cells(kw):
    return _with_clock(kw, {"time": kw.index}, "", (kw * _hours(kw)).map("{} kWh".format))


def megawatt_hours_ending(kw):
    return _with_clock(kw, {"Interval Ending": _ends(kw)}, ".MWH", kw * _hours(kw) / 1000)


def ends_with_no_word_of_it(kw):
    return _with_clock(kw, {"Datetime": _ends(kw).strftime("%m/%d/%Y %I:%M %p")})


def midnight_as_24(kw):
    stamps = [
        f"{start:%d.%m.%Y} {'24:00' if end.hour == end.minute == 0 else f'{end:%H:%M}'}"
        for start, end in zip(kw.index, _ends(kw), strict=True)
    ]
    return _with_clock(kw, {"time": stamps})


def midnight_under_the_old_date(kw):
    return _with_clock(kw, {"Date": kw.index.date, "Time": _ends(kw).strftime("%H:%M")})


def intervals_as_stamps(kw):
    form = "%d.%m.%Y %H:%M"
    return _with_clock(kw, {"MTU": kw.index.strftime(form) + " - " + _ends(kw).strftime(form)})


def unix_milliseconds(kw):
    return _with_clock(kw, {"ts": kw.index.to_numpy().astype("M8[ms]").astype(int)})


def settlement_periods(kw):
    periods = 1 + np.arange(len(kw)) % round(24 / _hours(kw))
    return _with_clock(kw, {"SETTLEMENT_DATE": kw.index.strftime("%d-%b-%Y"), "PERIOD": periods})


def hours_and_their_intervals(kw):
    clock = {"DeliveryDate": kw.index.strftime("%Y%m%d"), "DeliveryHour": kw.index.hour + 1}
    return _with_clock(
        kw, clock | {"DeliveryInterval": 1 + kw.index.minute // round(60 * _hours(kw))}
    )


def year_month_day(kw):
    parts = ("Year", "Month", "Day", "Hour", "Minute")
    return _with_clock(kw, {part: getattr(kw.index, part.lower()) for part in parts})


def date_once_a_day_with_totals(kw):
    lines = [",".join(["Date", "Time", *(f"{meter} (kW)" for meter in kw)])]
    for day, rows in kw.groupby(kw.index.date):
        for number, (time, row) in enumerate(rows.iterrows()):
            lines.append(",".join([str(day) * (not number), f"{time:%H:%M}", *map(str, row)]))
        lines.append(",".join(["Total", "", *map(str, rows.sum())]))
    return "\n".join(lines)


def registers_that_roll_over(kw):
    counts = np.vstack([np.zeros(kw.shape[1]), (kw * _hours(kw)).cumsum()])
    readings = pd.DataFrame((99_950 + counts) % 100_000, columns=kw.columns)
    return _with_clock(kw, {"time": kw.index.append(_ends(kw)[-1:])}, " kWh", readings)


def import_and_export_columns(kw):
    energy, back = kw * _hours(kw), 0.25 * (kw.index.hour.to_numpy() % 3)
    columns = {f"{meter}_import_kWh": energy[meter] + back for meter in kw}
    return _csv({"time": kw.index} | columns | {f"{meter}_export_kWh": back for meter in kw})


def logged_on_change(kw):
    """Each value is repeated at odd moments, the more often the higher it is."""
    rng = np.random.default_rng(0)
    counts = 1 + 3 * (kw.iloc[:, 0] > kw.iloc[:, 0].median())
    rows = kw.loc[kw.index.repeat(counts)]
    late = rng.integers(1, 3600 * _hours(kw), len(rows)) * rows.index.duplicated()
    return wide(rows.set_axis(rows.index + pd.to_timedelta(late, unit="s")).sort_index())


def long(kw):
    return _csv(_long(kw)[["meter", "time", "kwh"]])


def long_shuffled_with_no_telling_heading(kw):
    rows = _long(kw).sample(frac=1, random_state=0)
    return _csv({"when": rows["time"], "where": rows["meter"], "Wh": 1000 * rows["kwh"]})


def long_with_stamps_seconds_apart(kw):
    rows = _long(kw)
    late = pd.to_timedelta(np.random.default_rng(0).integers(-4, 9, len(rows)), unit="s")
    return _csv(rows.assign(time=rows["time"] + late).sort_values("time")[["meter", "time", "kwh"]])


def london(kw):
    rows = _long(kw)
    stamps = rows["time"].dt.strftime("%Y-%m-%d %H:%M:%S.0000000")
    columns = {"LCLid": rows["meter"], "stdorToU": "Std", "DateTime": stamps}
    return _csv(columns | {"KWH/hh (per half hour) ": rows["kwh"].map(" {} ".format)})


def irish_networks(kw):
    rows = _long(kw)[::-1]
    flows = (("Import", rows["kw"] + 0.5), ("Export", 0.5))
    parts = [
        pd.DataFrame(
            {"MPRN": rows["meter"], "Meter Serial Number": 31774820, "Read Value": value}
            | {"Read Type": f"Active {flow} Interval (kW)"}
            | {"Read Date and End Time": rows["end"].dt.strftime("%d-%m-%Y %H:%M")}
        )
        for flow, value in flows
    ]
    return _csv(pd.concat(parts))


def texas(kw):
    rows = _long(kw)
    flows = (("Consumption", rows["kwh"] + 0.5), ("Surplus Generation", 0.5))
    parts = [
        pd.DataFrame(
            {"ESIID": rows["meter"], "USAGE_DATE": rows["time"].dt.strftime("%m/%d/%Y")}
            | {"REVISION_DATE": rows["time"].dt.ceil("D").dt.strftime("%m/%d/%Y 07:41:09")}
            | {"USAGE_START_TIME": rows["time"].dt.strftime("%H:%M")}
            | {"USAGE_END_TIME": rows["end"].dt.strftime("%H:%M"), "USAGE_KWH": value}
            | {"ESTIMATED_ACTUAL": np.where(np.arange(len(rows)) % 7, "A", "E")}
            | {"CONSUMPTION_SURPLUSGENERATION": flow}
        )
        for flow, value in flows
    ]
    return _csv(pd.concat(parts))


def flemish(kw):
    rows = _long(kw)
    tariff = np.where(rows["time"].dt.hour.between(7, 21), " Dag", " Nacht")
    parts = [
        pd.DataFrame(
            {"Van datum": rows["time"].dt.strftime("%d-%m-%Y")}
            | {"Van tijdstip": rows["time"].dt.strftime("%H:%M:%S")}
            | {"Tot datum": rows["end"].dt.strftime("%d-%m-%Y")}
            | {"Tot tijdstip": rows["end"].dt.strftime("%H:%M:%S"), "EAN": rows["meter"]}
            | {"Register": np.strings.add(flow, tariff), "Volume": value, "Eenheid": "kWh"}
            | {"Validatiestatus": "Gevalideerd"}
        )
        for flow, value in (("Afname", rows["kwh"] + 0.125), ("Injectie", 0.125))
    ]
    return _csv(pd.concat(parts), sep=";", decimal=",")


def opower(kw):
    rows = _long(kw)
    closing = (rows["end"] - pd.Timedelta(minutes=1)).dt.strftime("%H:%M")
    columns = {"Meter": rows["meter"], "TYPE": "Electric usage", "DATE": rows["time"].dt.date}
    columns |= {"START TIME": rows["time"].dt.strftime("%H:%M"), "END TIME": closing}
    columns |= {"IMPORT (kWh)": rows["kwh"] + 0.5, "EXPORT (kWh)": 0.5, "COST": "$0.12"}
    return "Name,A CUSTOMER\nAccount Number,123\n\n" + _csv(columns | {"NOTES": ""})


def historian_tags(kw):
    rows = _long(kw)
    columns = {"TagName": rows["meter"] + ".MW", "DateTime": rows["time"]}
    return _csv(columns | {"Value": rows["kw"] / 1000, "Quality": 192})


def a_row_a_day_by_ends(kw):
    rows, days = _by_day(kw, _ends(kw)[: round(24 / _hours(kw))].strftime("%H:%M"))
    rows.insert(1, "date", days)
    rows.insert(2, "UOM", "KWH")
    return _csv(rows.assign(Total=rows.iloc[:, 3:].sum(axis=1)))


def a_row_a_day_by_number(kw):
    rows, days = _by_day(kw, [f"kwh_{number}" for number in range(round(24 / _hours(kw)))])
    rows.insert(1, "day", days)
    return _csv(rows.sort_values("day", kind="stable"))


def a_row_a_day_with_import_and_export(kw):
    numbers = range(1, 1 + round(24 / _hours(kw)))
    rows, days = _by_day(kw + 0.5 / _hours(kw), [f"import_kwh_{number}" for number in numbers])
    exports = pd.DataFrame(0.5, rows.index, [f"export_kwh_{number}" for number in numbers])
    return _csv(pd.concat([rows.assign(date=days), exports], axis=1))


def a_row_a_day_padded_for_the_longest_day(kw):
    count, extra = round(24 / _hours(kw)), round(1 / _hours(kw))
    rows, days = _by_day(kw, [f"kwh{number + 1}" for number in range(count)])
    padding = {f"kwh{count + number + 1}": 0 for number in range(extra)}
    return _csv(rows.assign(**padding, date=days))


def a_row_a_series_and_direction(kw):
    flows = (("Import", kw.T + 0.5), ("Export", 0 * kw.T + 0.5))
    rows = pd.concat(each.assign(direction=flow, unit="kW") for flow, each in flows)
    return rows.to_csv(index_label="meter")


def ends_in_local_time(kw):
    return _with_clock(kw, {"local_time": _ends(kw)})


def registers_by_tariff(kw):
    energy, is_day = kw * _hours(kw), kw.index.hour.isin(range(6, 22))[:, None]
    times, parts = kw.index.append(_ends(kw)[-1:]), []
    for code, share in (("1.8.0", 1), ("1.8.1", is_day), ("1.8.2", ~is_day)):
        counts = 5000 + np.vstack([np.zeros(kw.shape[1]), (energy * share).cumsum()])
        rows = _long(pd.DataFrame(counts, times, kw.columns))
        parts.append(rows[["meter", "time"]].assign(obis=code, kwh=rows["kw"]))
    return _csv(pd.concat(parts))


def a_row_a_series(kw):
    return kw.T.assign(unit="kW").to_csv(index_label="meter")


def nem12(kw):
    lines, minutes = ["100,NEM12,202306010900,MDP,RETAILER"], round(60 * _hours(kw))
    for meter in kw:
        energy = kw[meter] * _hours(kw)
        for suffix, values in (("E1", energy), ("E2", 0 * energy + 0.5), ("B1", 0 * energy + 0.5)):
            lines.append(f"200,{meter},E1E2B1,1,{suffix},N1,01009,kWh,{minutes},")
            for day, of_day in values.groupby(kw.index.date):
                lines.append(f"300,{day:%Y%m%d},{','.join(map(str, of_day))},A,,,20230601000000,")
    return "\n".join([*lines, "900"])


def green_button(kw, offset_h=0, summer_h=0):
    def entry(address, content, title="", related=()):
        links = "".join(f'<link rel="related" href="{each}"/>' for each in related)
        return (
            f'<entry><link rel="self" href="{address}"/>{links}<title>{title}</title>'
            f"<content>{content}</content></entry>"
        )

    def espi(tag, **fields):
        inner = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
        return f'<{tag} xmlns="http://naesb.org/espi">{inner}</{tag}>'

    rules = {"dstStartRule": "360E2000", "dstEndRule": "B40E2000", "dstOffset": 3600 * summer_h}
    entries = [entry("Time/1", espi("LocalTimeParameters", tzOffset=3600 * offset_h, **rules))]
    for flow in (1, 19):
        kind = espi("ReadingType", flowDirection=flow, powerOfTenMultiplier=-3, uom=72)
        entries.append(entry(f"ReadingType/{flow}", kind))
    seconds = [round(time.timestamp()) for time in kw.index]
    for number, meter in enumerate(kw):
        entries.append(entry(point := f"UsagePoint/{number}", espi("UsagePoint"), meter))
        for flow, kwh in ((1, kw[meter] * _hours(kw) + 0.5), (19, 0 * kw[meter] + 0.5)):
            address = f"{point}/MeterReading/{flow}"
            entries.append(entry(address, espi("MeterReading"), related=[f"ReadingType/{flow}"]))
            readings = "".join(
                espi("IntervalReading", timePeriod=f"<start>{start}</start>", value=round(1e6 * x))
                for start, x in zip(seconds, kwh, strict=True)
            )
            entries.append(
                entry(f"{address}/IntervalBlock/1", f"<IntervalBlock>{readings}</IntervalBlock>")
            )
    return f'<?xml version="1.0"?>\n<feed xmlns="http://www.w3.org/2005/Atom">{"".join(entries)}</feed>'


LAYOUTS = {
    name: each for name, each in dict(globals()).items() if callable(each) and name[0] != "_"
}
