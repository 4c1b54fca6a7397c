import json

import pandas as pd
import pytest

import cosim
from promised import FOLDER, STUDIES, added_to, interface, keys_of, run_study

KEPT = sorted(FOLDER.glob("format*/*"))


def test_the_public_names_and_flags_are_the_pinned_ones():
    pinned = json.loads((FOLDER / "interface.json").read_text())
    assert added_to(pinned, interface()) == pinned
    assert dir(cosim) == sorted(cosim.__all__)


def test_every_study_has_a_kept_folder():
    assert (
        {folder.name for folder in KEPT}
        == set(interface()["commands"]) - {"example"}
        == set(STUDIES)
    )


@pytest.mark.parametrize("folder", KEPT, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_kept_folder_opens_whole_and_today_s_result_has_all_it_has(folder, tmp_path, monkeypatch):
    kept = cosim.load(folder)
    for path in set(folder.iterdir()) - {folder / "summary.json"}:
        on_disk = (pd.read_csv if path.suffix == ".csv" else pd.read_parquet)(path)
        assert kept.tables[path.stem].shape == on_disk.shape
        numbers = kept.tables[path.stem].select_dtypes("number").columns if len(on_disk) else []
        pd.testing.assert_frame_equal(kept.tables[path.stem][numbers], on_disk[numbers])
    assert (kept.save(tmp_path / "again") / "report.html").stat().st_size > 2000

    monkeypatch.chdir(tmp_path)
    today = run_study(folder.name)
    figures = {key for key in keys_of(kept.summary) if key[0] not in ("files", "tables")}
    assert figures <= keys_of(today.summary).keys()
    for name, table in kept.tables.items():
        assert set(table.columns) <= set(today.tables[name].columns), name
