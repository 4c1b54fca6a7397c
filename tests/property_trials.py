"""A trial of every property that the engine lists, for `test_properties.py`.

A line is `property: words`, or just `property=value`. Further words make the property matter.
After a `|` comes the verdict, if it is not that a replay equals OpenDSS's own run:

    refused WORDS   an error that holds these words
    noted WORDS     a note that holds them; the result equals OpenDSS's with its switches held
    driven WORDS    it equals OpenDSS's on its own shape; with a history there is this note instead
    steps N         it equals OpenDSS's at N steps an hour
    opendss WORDS   though its properties are listed, the batch engine gives way, in these words
"""

from dataclasses import dataclass

import numpy as np

HOURS = np.arange(24)
DAY = 0.65 - 0.35 * np.cos(2 * np.pi * (HOURS - 3.3) / 24) + 0.05 * np.sin(2.1 * HOURS)
OTHER = 0.6 + 0.4 * np.sin(2 * np.pi * (HOURS + 1.7) / 24)
SUN = np.maximum(np.sin(np.pi * (HOURS - 5.6) / 13), 0)


UNEVEN = np.append(0, np.cumsum([1.5, 1.5, *[1] * 21]))


def points(values):
    return "[" + " ".join(f"{value:.4f}" for value in values) + "]"


TRUNK = f"""
New Circuit.t bus1=s basekv=12.47 pu=1.02 mvasc3=80 mvasc1=70
New LoadShape.day npts=24 mult={points(DAY)}
New LoadShape.other npts=24 mult={points(OTHER)}
New LoadShape.sun npts=24 mult={points(SUN)}
New LoadShape.kw npts=24 mult={points(900 * OTHER)} useactual=yes
New LoadShape.kva npts=24 mult={points(900 * OTHER)} qmult={points(400 * DAY)} useactual=yes
New LoadShape.pu npts=24 mult={points(0.97 + 0.05 * OTHER)}
New LoadShape.swing npts=24 mult={points(2 * OTHER - 1.2)}
New LoadShape.pulse npts=24 mult={points(DAY > 0.7)}
New TShape.heat npts=24 temp={points(15 + 40 * SUN)}
New PriceShape.price npts=24 price={points(80 * OTHER)}
New GrowthShape.boom npts=2 year=[0 5] mult=[1.1 1.05]
New XYCurve.eff npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
New XYCurve.derate npts=2 xarray=[0 100] yarray=[1.1 0.6]
New XYCurve.vv npts=4 xarray=[0.5 0.96 1.05 1.5] yarray=[0.6 0.6 -0.6 -0.6]
New XYCurve.vw npts=4 xarray=[0.5 0.98 1.08 1.5] yarray=[1 1 0 0]
New XYCurve.wpf npts=3 xarray=[0 0.5 1] yarray=[-1 -1 -0.9]
New XYCurve.wq npts=3 xarray=[0 0.5 1] yarray=[0 0 -0.4]
New DynamicExp.swing nvariables=2 varnames=[speed theta] expression=[speed dt = theta]
New LineCode.wire nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 units=km
New Line.one bus1=s bus2=a linecode=wire length=3 units=km
New Transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New Line.two bus1=r bus2=b linecode=wire length=3 units=km
New Load.near bus1=a kv=12.47 kw=800 pf=0.95
New Load.far bus1=b kv=12.47 kw=1500 pf=0.9 yearly=day
New Load.lopsided bus1=b.2 phases=1 kv=7.2 kw=150 pf=0.9 yearly=other
"""
PANEL = "New PVSystem.roof bus1=b kv=12.47 pmpp=1500 kva=1600 yearly=sun"
BATTERY = "New Storage.cell bus1=b kv=12.47 kwrated=400 kva=450 kwhrated=2000 %stored=60"
TIE = "New Line.tie bus1=s bus2=b linecode=wire length=2 units=km"
HELD = "noted stay as the files leave them"
TRIPS = "noted operate at the rated load"


@dataclass(frozen=True)
class Subject:
    """`before` is written first, then the element with its `usual` words, then `after`."""

    usual: str
    trials: str
    before: str = ""
    after: str = ""
    shares: tuple[str, ...] = ("basefreq=50", "enabled=no", "like")


# OpenDSS fails to copy these.
UNLIKE = ("basefreq=50", "enabled=no", "like | refused control.x")
POWERED = ("spectrum=defaultvsource", "basefreq=50", "enabled=no", "like")
SWITCHED = """
    monitoredobj=line.one
    monitoredterm=2
    switchedobj=line.two
    switchedterm=2
    delay=3
"""
INVERTER = """
    phases=1 bus1=b.1 kv=7.2
    bus1=a
    kv=13.5
    conn=delta
    kvar=-150
    pf=-0.9
    kva=350
    varfollowinverter=yes kvar=100 %cutin=20 %cutout=20 | {converts}
    kvarmax=60 pf=0.8
    kvarmaxabs=60 pf=-0.8
    wattpriority=yes pf=0.7
    pfpriority=yes pf=0.7
    %pminnovars=40 kvar=100
    %pminkvarmax=60 kvar=300
    %cutin=45 | {converts}
    %cutout=35 %cutin=35 | {converts}
    effcurve=eff | {converts}
    %r=5
    %x=30
    model=2
    model=3 | refused {kind}.x
    vminpu=1.01
    vmaxpu=0.97
    balanced=yes
    limitcurrent=yes vminpu=1.01
    class=2
    usermodel=mine.dll | refused mine.dll
    userdata=x | noted userdata=
    debugtrace=yes | noted debugtrace=
    kvdc=0.7
    kp=0.02
    pitol=1
    safevoltage=60
    safemode=yes
    dynamiceq=swing
    dynout=[speed] dynamiceq=swing
    controlmode=gfm | refused {kind}.x
    amplimit=10
    amplimitgain=0.5
"""
SOURCE = """
    angle=30
    frequency=180 | {off_frequency}
    scantype=zero
    sequence=negative
    yearly=pu
    daily=pu
    duty=pu | noted duty shape
"""

SUBJECTS = {
    "load": Subject(
        "bus1=b kv=12.47 kw=700 pf=0.85 yearly=other",
        """
        phases=1 bus1=b.1.2 conn=delta
        phases=2 bus1=b.1.3
        bus1=a
        bus1=b.1.2.3.4 model=2 | opendss node b.4
        kv=13.5
        kw=1200
        kw=-300
        pf=-0.8
        pf=1
        kvar=-200
        kva=900
        conn=delta
        model=2
        model=3
        model=4
        model=5
        model=6 vminpu=0.8 | driven sets the kvar
        model=7 | driven sets the kvar
        model=8 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.8]
        zipv=[0.5 0.1 0.4 0.2 0.2 0.6 0.9] model=8
        yearly=day
        yearly=kw | opendss useactual
        yearly=kw kvar=500 | opendss useactual
        yearly=kva | opendss useactual
        daily=day
        daily=kw
        duty=day | noted duty shape
        growth=boom; Set year=3
        rneut=5 bus1=b.1.2.3.4; New Reactor.earth phases=1 bus1=b.4 r=9 x=0
        xneut=5
        status=fixed; Set loadmult=1.2
        status=exempt; Set loadmult=1.2
        class=3
        vminpu=1
        vmaxpu=0.97
        vlowpu=0.98 vminpu=1
        vminnorm=0.9
        vminemerg=0.8
        xfkva=1000
        allocationfactor=0.8 xfkva=1000
        kwh=90000
        kwhdays=20 kwh=90000
        cfactor=3 kwh=90000
        %mean=70
        %stddev=20
        cvrwatts=0.6 model=4
        cvrvars=3 model=4
        cvrcurve=day model=4
        numcust=40
        %seriesrl=20
        relweight=2
        puxharm=0.2
        xrharm=3
        """,
        shares=POWERED,
    ),
    "generator": Subject(
        "bus1=b kv=12.47 kw=700 pf=0.95 yearly=other",
        """
        phases=1 bus1=b.3 kv=7.2 kw=200
        bus1=a
        kv=13.8
        kw=1200
        pf=-0.9
        pf=1
        kvar=-200
        model=2
        model=3 vpu=1 maxkvar=900 minkvar=-900 | driven sets the kvar
        model=4 | driven sets the kvar
        model=5 | driven sets the kvar
        model=6 | refused generator.x
        model=7 vminpu=1
        vminpu=1
        vmaxpu=0.97
        yearly=day
        yearly=kw | opendss useactual
        yearly=kva | opendss useactual
        daily=day
        duty=day | noted duty shape
        dispmode=price dispvalue=40; Set pricecurve=price
        dispvalue=0.7
        forceon=yes dispvalue=2
        conn=delta
        status=fixed; Set genmult=0.8
        class=2
        vpu=1.01
        maxkvar=100
        minkvar=-100
        pvfactor=0.2
        kva=500
        mva=2
        xd=2
        xdp=0.3
        xdpp=0.1
        xrdp=10
        h=3
        d=2
        usermodel=mine.dll | refused mine.dll
        shaftmodel=mine.dll | refused mine.dll
        userdata=x | noted userdata=
        shaftdata=x | noted shaftdata=
        debugtrace=yes | noted debugtrace=
        dutystart=5
        balanced=yes
        balanced=yes model=7
        usefuel=yes fuelkwh=9000
        fuelkwh=5000 usefuel=yes
        %fuel=50 usefuel=yes fuelkwh=9000
        %reserve=50 usefuel=yes fuelkwh=9000
        refuel=yes
        dynamiceq=swing
        dynout=[speed] dynamiceq=swing
        """,
        shares=POWERED,
    ),
    "pvsystem": Subject(
        "bus1=b kv=12.47 pmpp=900 kva=950 %cutin=0 %cutout=0 yearly=sun",
        INVERTER.format(converts="driven cut-in", kind="pvsystem")
        + """
        irradiance=0.6
        irradiance=1.2 | driven exceeds Pmpp
        pmpp=1300
        %pmpp=70
        temperature=60 p-tcurve=derate | driven cut-in
        p-tcurve=derate | driven cut-in
        yearly=other
        yearly=kw pmpp=1 | opendss useactual
        daily=other
        duty=other | noted duty shape
        tyearly=heat p-tcurve=derate | driven cut-in
        tdaily=heat p-tcurve=derate | driven cut-in
        tduty=heat p-tcurve=derate | driven cut-in
        dutystart=5
        """,
        shares=POWERED,
    ),
    "storage": Subject(
        "bus1=b kv=12.47 kwrated=400 kva=450 kwhrated=2000 %stored=60 dispmode=follow yearly=swing",
        INVERTER.format(converts="", kind="storage")
        + """
        kw=-200 dispmode=external
        kwrated=200
        %kwrated=50
        kwhrated=500
        kwhstored=700
        %stored=90
        %reserve=50
        state=discharging dispmode=external
        %discharge=40 state=discharging dispmode=external
        %charge=40 state=charging dispmode=external
        %effcharge=70
        %effdischarge=70
        %idlingkw=8
        %idlingkvar=8
        yearly=other
        daily=other
        duty=other | noted duty shape
        dispmode=price chargetrigger=30 dischargetrigger=60; Set pricecurve=price
        dispmode=loadlevel chargetrigger=0.5 dischargetrigger=0.8
        dischargetrigger=0.5 dispmode=default
        chargetrigger=-0.5 dispmode=default
        timechargetrig=9 dispmode=default chargetrigger=-5 dischargetrigger=0.5
        dynadll=mine.dll | refused mine.dll
        dynadata=x | noted dynadata=
        """,
        shares=POWERED,
    ),
    "loadshape": Subject(
        f"npts=24 mult={points(OTHER)}",
        f"""
        npts=8
        interval=2 npts=12
        interval=1.5 npts=16
        interval=0.5 | steps 2
        minterval=15 | steps 4
        sinterval=600 | steps 6
        mult={points(DAY)}
        pmult={points(DAY)}
        qmult={points(DAY)}
        qmult={points(DAY)} useactual=yes mult={points(500 * OTHER)}
        hour={points(UNEVEN)} interval=0
        interpolation=edge hour={points(UNEVEN)} interval=0
        hour=[0 17.25 17.5 24] interval=0 npts=4 mult=[0.2 1.5 0.2 0.2] | steps 4
        useactual=yes mult={points(500 * OTHER)}
        csvfile=p.csv
        pqcsvfile=pq.csv
        sngfile=p.sng
        dblfile=p.dbl
        action=normalize mult={points(3 * DAY)}
        pbase=2 action=normalize
        qbase=2 qmult={points(DAY)} action=normalize
        mean=0.3
        stddev=0.3
        pmax=3
        qmax=3
        memorymapping=yes mult=(dblfile=p.dbl) | noted memorymapping=
        """,
        after="New Load.user bus1=b kv=12.47 kw=700 pf=0.85 yearly=x\nSet loadmult=1.1",
        shares=("like",),
    ),
    "vsource": Subject(
        "bus1=b basekv=12.47 pu=1 mvasc3=15 mvasc1=12",
        SOURCE.format(off_frequency="").replace("angle=30", "angle=2")
        + """
        bus1=a
        bus2=b.4.4.4; New Reactor.earth phases=1 bus1=b.4 r=2 x=0
        basekv=12.6
        pu=1.03
        phases=1 bus1=b.1 basekv=7.2
        mvasc3=13
        mvasc1=10
        x1r1=2
        x0r0=2
        isc3=600 isc1=500
        isc1=400 isc3=600
        r1=3 x1=9
        x1=12 r1=2
        r0=4 x0=20 r1=3 x1=9
        x0=25 r0=3 r1=3 x1=9
        z1=[3 9]
        z0=[4 20] z1=[3 9]
        z2=[2 7] z1=[3 9]
        puz1=[2 6]
        puz0=[3 12] puz1=[2 6]
        puz2=[1 5] puz1=[2 6]
        basemva=60 puz1=[2 6]
        model=ideal
        puzideal=[1e-5 0.01] model=ideal
        """,
        shares=("spectrum=default", "basefreq=50", "enabled=no", "like"),
    ),
    "isource": Subject(
        "bus1=b amps=20",
        SOURCE.format(off_frequency="")
        + """
        bus1=a
        bus2=a
        amps=40
        phases=1 bus1=b.2
        """,
        shares=POWERED,
    ),
    "capacitor": Subject(
        "bus1=b kv=12.47 kvar=600",
        """
        bus1=a
        bus2=b.4.4.4
        phases=1 bus1=b.1 kv=7.2 kvar=200
        kvar=300
        kv=13.8
        conn=delta
        cmatrix=[9 | 0 8 | 0 0 7]
        cuf=8
        r=3
        xl=9
        harm=4.7
        numsteps=3
        numsteps=2 kvar=[200 500]
        states=[0]
        states=[0 1] numsteps=2 kvar=[200 500]
        normamps=10
        emergamps=10
        faultrate=1
        pctperm=50
        repair=9
        """,
        after="New CapControl.c capacitor=x element=Line.two type=kvar on=450 off=-250",
    ),
    "regcontrol": Subject(
        "transformer=reg winding=2 vreg=122 band=1.5 ptratio=60 ctprim=200",
        """
        transformer=spur
        winding=1 tapwinding=2 vreg=119 band=12
        tapwinding=1
        vreg=119
        band=3
        ptratio=61
        ctprim=100 r=2 x=3
        r=4
        x=6
        ldc_z=4
        bus=b
        bus=b.2
        bus=b ptphase=min | opendss ptphase with a remote bus
        remoteptratio=59 bus=b
        ptphase=2 r=3
        ptphase=max r=3
        ptphase=min r=3
        vlimit=124.4 r=6 band=3
        delay=40
        tapdelay=9
        maxtapchange=1
        maxtapchange=0
        inversetime=yes
        tapnum=9 band=12
        eventlog=yes
        reset=yes
        debugtrace=yes | noted debugtrace=
        reversible=yes revneutral=yes
        cogen=yes
        revvreg=118 cogen=yes
        revband=5 cogen=yes
        revr=2 cogen=yes
        revx=2 cogen=yes
        rev_z=2 cogen=yes
        revthreshold=400 cogen=yes
        revdelay=5 cogen=yes
        revneutral=yes reversible=yes
        """,
        before=PANEL + "\nNew Transformer.spur buses=[b c] kvs=[12.47 12.47] kvas=[900 900] xhl=1",
    ),
    "capcontrol": Subject(
        "capacitor=c element=Line.two type=current ctratio=1 onsetting=60 offsetting=40",
        """
        capacitor=d
        element=Line.one onsetting=85 offsetting=60
        terminal=2 type=voltage onsetting=117.5 offsetting=121
        type=voltage onsetting=119 offsetting=121.5
        type=kvar onsetting=500 offsetting=50
        type=time onsetting=8 offsetting=19
        type=powerfactor onsetting=0.96 offsetting=-0.98
        type=follow controlsignal=pulse
        controlsignal=pulse type=follow
        ptratio=61 type=voltage onsetting=117 offsetting=119.5
        ctratio=1.1
        onsetting=70
        onsetting=200 offsetting=5
        offsetting=30
        delay=40
        delayoff=40
        deadtime=10
        voltoverride=yes vmin=116 vmax=122.4 onsetting=200 offsetting=1
        vmin=119.6 voltoverride=yes vmax=122.4 onsetting=200 offsetting=1
        vmin=118.5 voltoverride=yes onsetting=200 offsetting=5 capacitor=d | opendss no step in
        vmax=121 voltoverride=yes onsetting=200 offsetting=1
        vbus=a voltoverride=yes
        ctphase=2
        ctphase=avg
        ctphase=max
        ctphase=min
        ptphase=2 type=voltage onsetting=119 offsetting=121.5
        ptphase=avg type=voltage onsetting=119 offsetting=121.5
        pctminkvar=150 type=powerfactor onsetting=0.96 offsetting=-0.98
        eventlog=yes
        reset=yes
        usermodel=mine.dll | refused mine.dll
        userdata=x | noted userdata=
        """,
        before="New Capacitor.c bus1=b kv=12.47 kvar=300\n"
        "New Capacitor.d bus1=b kv=12.47 kvar=200 states=[0]\nMakeBusList",
    ),
    "invcontrol": Subject(
        "mode=voltvar vvc_curve1=vv deltaq_factor=0.4",
        """
        derlist=[pvsystem.roof]
        pvsystemlist=[shed]
        mode=voltwatt voltwatt_curve=vw deltap_factor=0.3
        mode=dynamicreaccurr
        mode=avr | refused invcontrol.x
        mode=gfm
        combimode=vv_vw voltwatt_curve=vw deltap_factor=0.3
        combimode=vv_drc
        vvc_curve1=vw
        vvc_curve1=derate | opendss beyond the inverter
        hysteresis_offset=-0.01
        voltage_curvex_ref=avg avgwindowlen=7200
        avgwindowlen=7200 voltage_curvex_ref=ravg
        voltwatt_curve=vw mode=voltwatt deltap_factor=0.3
        voltwattch_curve=vw mode=voltwatt voltwatt_curve=vw deltap_factor=0.3
        voltwattyaxis=pavailablepu mode=voltwatt voltwatt_curve=vw deltap_factor=0.3
        voltwattyaxis=pctpmpppu mode=voltwatt voltwatt_curve=vw deltap_factor=0.3
        voltwattyaxis=kvaratingpu mode=voltwatt voltwatt_curve=vw deltap_factor=0.3
        wattpf_curve=wpf mode=wattpf
        wattvar_curve=wq mode=wattvar
        dbvmin=0.999 mode=dynamicreaccurr
        dbvmax=1.001 mode=dynamicreaccurr
        argralowv=5 mode=dynamicreaccurr
        argrahiv=5 mode=dynamicreaccurr
        dynreacavgwindowlen=7200 mode=dynamicreaccurr
        deltaq_factor=0.25
        deltap_factor=0.4 mode=voltwatt voltwatt_curve=vw
        voltagechangetolerance=0.00002
        varchangetolerance=0.002
        activepchangetolerance=0.002 mode=voltwatt voltwatt_curve=vw deltap_factor=0.3
        rateofchangemode=lpf lpftau=4000
        lpftau=9000 rateofchangemode=lpf
        risefalllimit=0.00002 rateofchangemode=risefall
        eventlog=yes
        refreactivepower=varmax
        vv_refreactivepower=varmax | refused invcontrol.x
        monvoltagecalc=min
        monbus=[a.1] monbusesvbase=[7200]
        monbusesvbase=[7300] monbus=[a.1]
        vsetpoint=1.01
        controlmodel=1
        """,
        before=PANEL + " %cutin=0 %cutout=0\n"
        "New PVSystem.shed bus1=a.1 phases=1 kv=7.2 pmpp=90 kva=100 yearly=sun",
        shares=UNLIKE,
    ),
    "expcontrol": Subject(
        "slope=10 deltaq_factor=0.4",
        """
        pvsystemlist=[roof]
        derlist=[pvsystem.roof]
        vreg=1.01
        slope=20
        vregtau=9000
        qbias=-0.1
        vregmin=1
        vregmax=0.99
        qmaxlead=0.05
        qmaxlag=0.05
        eventlog=yes
        deltaq_factor=0.3
        preferq=yes
        tresponse=9000
        """,
        before=PANEL,
        shares=UNLIKE,
    ),
    "storagecontroller": Subject(
        "element=Line.one kwtarget=1900 modecharge=peakshavelow kwtargetlow=1200",
        """
        element=Line.two
        terminal=2
        monphase=2
        kwtarget=2100
        kwtargetlow=1000
        %kwband=10
        kwband=200
        %kwbandlow=10
        kwbandlow=200
        elementlist=[cell]
        weights=[2] elementlist=[cell]
        modedischarge=time timedischargetrigger=17
        modecharge=time
        timedischargetrigger=15 modedischarge=time
        timechargetrigger=4 modecharge=time
        %ratekw=60 modedischarge=time timedischargetrigger=17
        %ratecharge=60 modecharge=time
        %reserve=50
        kwhtotal=1
        kwtotal=1
        kwhactual=1
        kwactual=1
        kwneed=1
        yearly=swing modedischarge=loadshape modecharge=loadshape
        daily=swing modedischarge=loadshape modecharge=loadshape
        duty=swing | noted duty shape
        eventlog=yes
        inhibittime=9
        tup=2 modedischarge=schedule timedischargetrigger=15
        tflat=3 modedischarge=schedule timedischargetrigger=15
        tdn=2 modedischarge=schedule timedischargetrigger=15
        kwthreshold=1500 modedischarge=follow timedischargetrigger=12
        dispfactor=0.6
        resetlevel=0.5
        seasons=2
        seasontargets=[1800 2000] seasons=2
        seasontargetslow=[1000 1100] seasons=2
        """,
        before=BATTERY,
        shares=("basefreq=50", "enabled=no", "like | refused storagecontroller.x"),
    ),
    "gendispatcher": Subject(
        "element=Line.one kwlimit=1200 kwband=100 kvarlimit=500",
        """
        element=Line.two
        terminal=2
        kwlimit=900
        kwband=400
        kvarlimit=300
        genlist=[set]
        weights=[2] genlist=[set]
        """,
        before="New Generator.set bus1=b kv=12.47 kw=300 pf=0.95",
    ),
    "espvlcontrol": Subject(
        "element=Line.one",
        """
        element=Line.two
        terminal=2
        type=localcontroller
        kwband=400
        kvarlimit=300
        localcontrollist=[local] | refused espvlcontrol.x
        localcontrolweights=[2] localcontrollist=[local] | refused espvlcontrol.x
        pvsystemlist=[roof]
        pvsystemweights=[2] pvsystemlist=[roof]
        storagelist=[cell]
        storageweights=[2] storagelist=[cell]
        """,
        before=f"{PANEL}\n{BATTERY}\nNew ESPVLControl.local element=Line.two type=localcontroller",
    ),
    "upfccontrol": Subject(
        "",
        """
        upfclist=[u] | refused upfc.u
        basefreq=50 | refused upfc.u
        enabled=no | refused upfc.u
        like | refused upfccontrol.x
        """,
        before="New UPFC.u phases=1 bus1=b.1 bus2=c.1 refkv=7.2 losscurve=eff",
        shares=(),
    ),
    "swtcontrol": Subject(
        "switchedobj=Line.tie",
        f"""
        switchedobj=Line.two action=open
        switchedobj=Load.far action=open | noted are opened
        switchedterm=2 action=open
        action=open
        action=close; Edit SwtControl.x action=open | {HELD}
        action=open; Edit SwtControl.x action=close | {HELD}
        normal=open
        normal=closed; Open Line.tie 1 | {HELD}
        state=open
        lock=yes
        lock=yes state=open
        delay=5 action=open
        reset=yes
        """,
        before=TIE,
    ),
    "fuse": Subject(
        "monitoredobj=Line.tie ratedcurrent=900",
        SWITCHED
        + f"""
        fusecurve=klink
        ratedcurrent=5 | {TRIPS}
        ratedcurrent=800; Open Line.tie 1 | {HELD}
        ratedcurrent=800; Open Line.tie 1 2 | {HELD}
        action=open
        normal=[open open open] | {HELD}
        state=[open closed closed]
        """,
        before=TIE,
    ),
    "recloser": Subject(
        "monitoredobj=Line.tie phasetrip=900 groundtrip=400",
        SWITCHED
        + f"""
        numfast=2
        phasefast=d
        phasedelayed=a
        groundfast=a
        grounddelayed=d
        phasetrip=20 | {TRIPS}
        groundtrip=300; Open Line.tie 1 | {HELD}
        phaseinst=2000
        groundinst=2000
        reset=30
        shots=2
        recloseintervals=[1 1 1]
        tdphfast=2
        tdgrfast=2
        tdphdelayed=2
        tdgrdelayed=2
        action=open
        normal=open | {HELD}
        state=open
        """,
        before=TIE,
    ),
    "relay": Subject(
        "monitoredobj=Line.tie phasetrip=900 groundtrip=400 phasecurve=very_inv",
        SWITCHED
        + f"""
        type=voltage kvbase=12.47
        type=reversepower
        phasecurve=a
        groundcurve=a
        phasetrip=20 | {TRIPS}
        groundtrip=300; Open Line.tie 1 | {HELD}
        tdphase=2
        tdground=2
        phaseinst=2000
        groundinst=2000
        reset=30
        shots=2
        recloseintervals=[1 1 1]
        overvoltcurve=a
        undervoltcurve=a
        kvbase=12.47
        47%pickup=5
        46baseamps=50
        46%pickup=30
        46isqt=2
        variable=speed
        overtrip=1.5
        undertrip=0.5
        breakertime=0.1
        action=open
        normal=open | {HELD}
        state=open
        z1mag=1
        z1ang=50
        z0mag=3
        z0ang=50
        mphase=0.5
        mground=0.5
        eventlog=yes
        debugtrace=yes | noted debugtrace=
        distreverse=yes
        doc_tiltanglelow=80
        doc_tiltanglehigh=80
        doc_tripsettinglow=900
        doc_tripsettinghigh=900
        doc_tripsettingmag=900
        doc_delayinner=1
        doc_phasecurveinner=a
        doc_phasetripinner=900
        doc_tdphaseinner=2
        doc_p1blocking=no
        """,
        before=TIE,
    ),
}
