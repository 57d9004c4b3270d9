"""Sheets as laboratories write them, each with the readings that it holds and the advice that leads to them."""

from typing import NamedTuple

TIMES = (0, 500, 1000)
WEAR = ((0.11, 0.52, 0.93), (0.14, 0.67, 1.18), (0.21, 1.43, 2.86), (0.08, 1.61, 3.17))
OVENS = (85, 85, 105, 105)
ESR = ((47, 49, 52), (46, 50, 55), (48, 51, 53), (45, 47, 56))


class Sheet(NamedTuple):
    text: str
    advice: tuple = ()
    """What each refusal in turn must offer, as it is written there."""
    stress: tuple | None = None
    """For each unit, what one of the other columns of X must hold."""
    values: tuple = WEAR
    times: tuple = TIMES


def line(*cells):
    return ",".join(map(str, cells)) + "\n"


def rows(names=("U1", "U2", "U3", "U4"), values=WEAR):
    return "".join(line(name, *unit) for name, unit in zip(names, values, strict=False))


def columns(values=WEAR, times=TIMES, end=()):
    return "".join(line(time, *cells, *end) for time, *cells in zip(times, *values, strict=True))


def long(names=("U1", "U2", "U3", "U4"), values=WEAR, times=TIMES, end=lambda time, value: ()):
    units = zip(names, values, strict=False)
    return "".join(line(n, t, v, *end(t, v)) for n, unit in units for t, v in zip(times, unit, strict=True))


ROWS, COLUMNS, LONG = "Sample,0,500,1000\n", "Hours,U1,U2,U3,U4\n", "Sample,Hours,Wear\n"
COLD, HOT = rows(), rows(("U3", "U4"), WEAR[2:])
COLD = COLD.removesuffix(HOT)
MEAN, MEDIAN, SD = (0.135, 1.058, 2.035), (0.125, 1.05, 2.02), (0.056, 0.543, 1.143)
PAIRS = [cells for unit in WEAR for cells in (TIMES, unit)][1:]
BOTH = [cells for pair in zip(WEAR, ESR, strict=True) for cells in pair]
AGAIN = ("85,1", "85,2", "105,1", "105,2")
ACROSS = "layout='units_in_columns'"

STRESSES = {
    "ids start again": Sheet("Temp,ID,Hours,Wear\n" + long(AGAIN), ("unit=['Temp', 'ID']",), OVENS),
    "ids start again, unknown word": Sheet(
        "Level,ID,Hours,Wear\n" + long(AGAIN), ("value='Wear'", "unit=['Level', 'ID']"), OVENS
    ),
    "ids start again in rows": Sheet("Temp,ID,0,500,1000\n" + rows(AGAIN), ("unit=['Temp', 'ID']",), OVENS),
    "ids start again, merged": Sheet(
        "Temp,ID,0,500,1000\n" + rows(("85,1", ",2", "105,1", ",2")), ("unit=['Temp', 'ID']",), OVENS
    ),
    "row above": Sheet("Temp,85,85,105,105\n" + COLUMNS + columns(), (), OVENS),
    "row above, unknown word": Sheet("Level,85,85,105,105\n" + COLUMNS + columns(), (), OVENS),
    "row above, merged": Sheet("Wear test\n\n,85 °C,,105 °C,\n" + COLUMNS + columns(), (), OVENS),
    "row above, in words": Sheet(
        "Rig,cold,,hot,\n" + COLUMNS + columns(), (), ("cold", "cold", "hot", "hot")
    ),
    "two rows above": Sheet("T (°C),85,85,105,105\nRH,60,85,60,85\n\n" + COLUMNS + columns(), (), OVENS),
    "row above numbers": Sheet("Temp,85,85,105,105\nHours,1,2,3,4\n" + columns(), (), OVENS),
    "row above, names again": Sheet(
        "Temp,85,85,105,105\nHours,U1,U2,U1,U2\n" + columns(), (ACROSS + " with unit='Temp'",), OVENS
    ),
    "row above, numbers again": Sheet(
        ",85°C,,105°C,\nHours,1,2,1,2\n" + columns(), (ACROSS + " with unit='temperature'",), OVENS
    ),
    "row under": Sheet(COLUMNS + ",85 °C,85 °C,105 °C,105 °C\n" + columns(), (), OVENS),
    "row under, merged": Sheet(COLUMNS + "Temp,85,,105,\n" + columns(), (), OVENS),
    "row under, in words": Sheet(
        COLUMNS + ",85C,85C,105C,105C\n" + columns(), (), ("85C", "85C", "105C", "105C")
    ),
    "row at the foot": Sheet(COLUMNS + columns() + "\nTemp,85,85,105,105\n", (), OVENS),
    "row above the times": Sheet(
        ",85 °C,,,105 °C,,\nSample,0,500,1000,0,500,1000\n"
        + rows("AB", [WEAR[0] + WEAR[2], WEAR[1] + WEAR[3]]),
        ("layout='units_in_rows' with unit=['temperature', 'Sample']",),
        OVENS,
    ),
    "titles": Sheet(ROWS + "85 °C,,,\n" + COLD + "105 °C,,,\n" + HOT, (), OVENS),
    "titles in words": Sheet(ROWS + "Cold\n" + COLD + "\nHot\n" + HOT, (), ("Cold", "Cold", "Hot", "Hot")),
    "titles with a name": Sheet(ROWS + "Temp,85\n" + COLD + "Temp,105\n" + HOT, (), OVENS),
    "titles that share the ids' letter": Sheet(ROWS + "U=85\n" + COLD + "U=105\n" + HOT, (), OVENS),
    "titles as bare numbers": Sheet(ROWS + "85\n" + COLD + "105\n" + HOT, (), OVENS),
    "titles as comments": Sheet(ROWS + "# oven at 85 °C\n" + COLD + "# oven at 105 °C\n" + HOT, (), OVENS),
    "titles above headers": Sheet(
        "Aged at 85°C\n" + ROWS + COLD + "\nAged at 105°C\n" + ROWS + HOT, (), OVENS
    ),
    "titles, first above the header": Sheet("T = 85 °C\n" + ROWS + COLD + "T = 105 °C\n" + HOT, (), OVENS),
    "titles nested": Sheet(
        ROWS
        + "".join(
            t + rows([n], [u])
            for t, n, u in zip(
                ("85 °C\nLot A\n", "Lot B\n", "105 °C\nLot A\n", "Lot B\n"), "PQRS", WEAR, strict=True
            )
        ),
        (),
        OVENS,
    ),
    "titles in a long table": Sheet(
        LONG + "85 °C\n" + long(values=WEAR[:2]) + "105 °C\n" + long(("U3", "U4"), WEAR[2:]), (), OVENS
    ),
    "titles, ids again": Sheet(
        ROWS + "85 °C\n" + rows("12") + "105 °C\n" + rows("12", WEAR[2:]),
        ("unit=['temperature', 'Sample']",),
        OVENS,
    ),
    "titles over columns": Sheet(
        "85 °C\nHours,U1,U2\n" + columns(WEAR[:2]) + "\n105 °C\nHours,U1,U2\n" + columns(WEAR[2:]),
        (ACROSS + " with unit='temperature'",),
        OVENS,
    ),
    "titles name the units": Sheet(
        "Hours,Wear\n" + "".join(f"Unit {n}\n" + columns([unit]) for n, unit in enumerate(WEAR))
    ),
    "merged": Sheet("Temp," + ROWS + rows(("85,U1", ",U2", "105,U3", ",U4")), (), OVENS),
    "merged, unknown word": Sheet(
        "Level," + ROWS + rows(("85,U1", ",U2", "105,U3", ",U4")), ("layout='units_in_rows'",), OVENS
    ),
    "merged, right of the ids": Sheet(
        "Sample,Rig,0,500,1000\n" + rows(("U1,a", "U2,", "U3,b", "U4,")), (), ("a", "a", "b", "b")
    ),
    "once a unit in a long table": Sheet(
        "Sample,Hours,Wear,Tj\n" + long(end=lambda t, v: ["" if t else OVENS[[u[0] for u in WEAR].index(v)]]),
        (),
        OVENS,
    ),
    "merged in a long table": Sheet(
        "Temp,"
        + LONG
        + long((",U1", ",U2", ",U3", ",U4")).replace(",U1", "85,U1", 1).replace(",U3", "105,U3", 1),
        (),
        OVENS,
    ),
    "merged with the ids": Sheet(
        "Load,"
        + LONG
        + "".join(
            f"{n}{long([',' * (not n)], [u])}"
            for n, u in zip(("85,U1", ",U2", "105,U3", ",U4"), WEAR, strict=True)
        )
        .replace("\n,5", "\n,,5")
        .replace("\n,1", "\n,,1"),
        (),
        OVENS,
    ),
    "blocks of columns": Sheet(
        "Time,1,2,Sample\n" + columns(WEAR[:2], end=["85C"]) + columns(WEAR[2:], end=["105C"]),
        (ACROSS, ACROSS + " with unit='Sample'"),
        ("85C", "85C", "105C", "105C"),
    ),
}

SUMMARIES = {
    "rows": Sheet(ROWS + rows("1234") + rows(("Ave.", "Med.", "st dev"), (MEAN, MEDIAN, SD))),
    "rows in symbols": Sheet(
        ROWS + rows() + rows(("x̄", "σ", "3σ", "n"), (MEAN, SD, (0.17, 1.63, 3.43), (4, 4, 4)))
    ),
    "rows in Japanese": Sheet(ROWS + rows() + rows(("最大", "平均"), ((0.21, 1.61, 3.17), MEAN))),
    "row with no name": Sheet(ROWS + rows() + rows(("",), (MEAN,))),
    "rows that cannot be proved": Sheet(
        ROWS + rows() + rows(("Spec", "Goal"), ((9, 9, 9), (7, 7, 7))), ("na_values=['Spec', 'Goal']",)
    ),
    "column that cannot be proved": Sheet(
        "Hours,U1,U2,U3,U4,L70\n" + columns((*WEAR, (7, 7, 7))), ("na_values=['L70']",)
    ),
    "row of calculations under a blank line": Sheet(
        ROWS + rows() + "\nRate,0.3,0.9,1.1\n", ("na_values=['Rate']",)
    ),
    "row on top": Sheet(ROWS + rows(("Moy.",), (MEAN,)) + rows()),
    "row named by its range": Sheet(ROWS + rows() + rows(("Gem. 1-4",), (MEAN,))),
    "rows with a number or of one letter": Sheet(
        ROWS + rows("1234") + rows(("P50", "N"), (MEDIAN, (4, 4, 4)))
    ),
    "range among named units": Sheet(
        ROWS + rows(("Ada", "Bo", "Cy", "Di")) + rows(("Spanne",), ((0.13, 1.09, 2.24),))
    ),
    "rows among named units": Sheet(
        ROWS + rows(("Ada", "Bo", "Cy", "Di")) + rows(("MW", "Streuung"), (MEAN, SD))
    ),
    "row for each oven": Sheet(
        ROWS + "85 °C\n" + COLD + "Ave.,0.125,0.595,1.055\n105 °C\n" + HOT + "Ave.,0.145,1.52,3.015\n",
        (),
        OVENS,
    ),
    "rows for each oven at the foot": Sheet(
        "Temp,"
        + ROWS
        + rows(("85,U1", "85,U2", "105,U3", "105,U4"))
        + "85,MW,0.125,0.595,1.055\n105,MW,0.145,1.52,3.015\n",
        (),
        OVENS,
    ),
    "columns": Sheet("Hours,U1,U2,U3,U4,Ave.,s.d.\n" + columns((*WEAR, MEAN, SD))),
    "columns by name": Sheet("Hours,U1,U2,U3,U4,Mean,Std Dev\n" + columns((*WEAR, MEAN, SD))),
    "columns among named units": Sheet("Hours,Ada,Bo,Cy,Di,Moy.\n" + columns((*WEAR, MEAN)), (ACROSS,)),
    "in a long table": Sheet(LONG + long() + long(("Ave.", "CV %"), (MEAN, (41.2, 51.3, 56.2)))),
    "in a long table, by name": Sheet(LONG + long() + long(("Mean",), (MEAN,))),
    "in a long table, by time": Sheet(
        LONG
        + "".join(
            sorted((long() + long(("Ø",), (MEAN,))).splitlines(True), key=lambda row: int(row.split(",")[1]))
        )
    ),
}

ROLES = {
    "chromaticity": Sheet("Sample,Hours,Flux,y\n" + long(end=lambda t, v: [0.4 + v / 8]), ("value='Flux'",)),
    "reading counts the inspections": Sheet(
        "Sample,Hours,Wear,Reading\n" + long(end=lambda t, v: [1 + t // 500]), ("value='Wear'",)
    ),
    "result is a pass mark": Sheet(
        "Sample,Hours,Wear,Result\n" + long(end=lambda t, v: [int(v < 1)]), ("value='Wear'",)
    ),
    "a temperature degrades": Sheet(
        "Sample,Hours,Temp rise,Gap\n" + long(end=lambda t, v: [round(5 + (t == 500) + v / 100, 4)]),
        ("value='Temp rise'",),
    ),
    "a temperature degrades beside another drift": Sheet(
        "Sample,Hours,Colour temp,Duv\n" + long(end=lambda t, v: [v / 8]), ("value='Colour temp'",)
    ),
    "value is a limit": Sheet("Sample,Hours,Wear,Value\n" + long(end=lambda t, v: [5])),
    "a status that is measured": Sheet(
        "Sample,Hours,Wear status,Mass\n" + long(end=lambda t, v: [9.5 - t / 1e3]), ("value='Wear status'",)
    ),
    "a time that is measured": Sheet("Cell,EFC,Charge time (min)\n" + long(), ("time='EFC'",)),
    "a lifetime against a dose": Sheet("Cell,Dose,Lifetime (h)\n" + long(), ("time='Dose'",)),
    "whole replicates": Sheet(
        "Batch,Hours,Rep A,Rep B,SD\n" + long(values=ESR, end=lambda t, v: [v + 1, 0.7 + t / 1e4]),
        ("value='Rep A'",),
        values=ESR,
    ),
    "a diameter called d": Sheet("Cell,Exposure,d\n" + long(), ("time='Exposure'",)),
    "replicates side by side": Sheet(
        "Batch,Hours,Rep 1,Rep 2,SD\n" + long(end=lambda t, v: [v, 0.01 + t / 1e5]),
        ("value='Rep'",),
        values=tuple(tuple(v for v in unit for _ in "12") for unit in WEAR),
        times=(0, 0, 500, 500, 1000, 1000),
    ),
}

SERIES = {
    "two tests": Sheet(
        "Test,"
        + LONG.replace("Wear", "Result")
        + long([f"Wear,U{n}" for n in "1234"])
        + long([f"ESR,U{n}" for n in "1234"], ESR),
        ("value='Wear'",),
    ),
    "two tests in rows": Sheet(
        "Test," + ROWS + rows([f"Wear,U{n}" for n in "1234"]) + rows([f"ESR,U{n}" for n in "1234"], ESR),
        ("value='Wear'",),
    ),
    "two tests, merged": Sheet(
        "Sample,Hours,Result,Test\n"
        + "".join(
            long([f"U{n}"], [values[n]], end=lambda t, v, name=name: ["" if t else name])
            for n in range(4)
            for name, values in (("Wear", WEAR), ("ESR", ESR))
        ),
        ("value='Wear'",),
    ),
    "two tests in turn, never at one time": Sheet(
        "Sample,Hours,Result,Test\n"
        + "".join(
            line(f"U{n}", t, wear, "Wear") + line(f"U{n}", t + 1, esr, "ESR")
            for n in range(4)
            for t, wear, esr in zip(TIMES, WEAR[n], ESR[n], strict=True)
        ),
        ("value='Wear'",),
    ),
    "two tests in sections": Sheet(ROWS + "Wear\n" + rows() + "ESR\n" + rows(values=ESR), ("value='Wear'",)),
    "two tests in two ovens": Sheet(
        "Test,Temp,Batch,Hours,Result\n"
        + long([f"Wear,{n}" for n in AGAIN])
        + long([f"ESR,{n}" for n in AGAIN], ESR),
        ("value='Wear'", "unit=['Temp', 'Batch']"),
        OVENS,
    ),
    "two tests of different samples": Sheet(
        "Test," + LONG + long([f"first,U{n}" for n in "1234"]) + long([f"second,U{n}" for n in "5678"], ESR),
        ("value='first'",),
    ),
    "quantities in rows": Sheet(
        ROWS + rows([f"{q}{n}" for n in "1234" for q in ("C", "ESR")], BOTH), ("value='C'",)
    ),
    "two tests of one unit": Sheet(
        "Test,Hours,Result\n" + long(("Wear", "ESR"), (WEAR[0], ESR[0])), ("value='Wear'",), values=WEAR[:1]
    ),
    "two storages": Sheet(
        "Storage,Batch,Hours,Wear\n" + long(("dry,1", "dry,2", "damp,1", "damp,2")),
        ("unit=['Storage', 'Batch']",),
        ("dry", "dry", "damp", "damp"),
    ),
    "one batch in two storages": Sheet(
        "Storage,Batch,Hours,Wear\n" + long(("dry,1", "dry,2", "damp,1", "dry,3")),
        ("unit=['Storage', 'Batch']",),
        ("dry", "dry", "damp", "dry"),
    ),
    "quantities in turn": Sheet("Hours,C1,ESR1,C2,ESR2,C3,ESR3,C4,ESR4\n" + columns(BOTH), ("value='C'",)),
    "quantities in blocks": Sheet(
        "Hours,V_1,V_2,V_3,V_4,I_1,I_2,I_3,I_4\n" + columns(WEAR + ESR), ("value='V'",)
    ),
    "quantities after the unit": Sheet(
        line("Hours", *(f"Cell {n} {name}" for n in "ABCD" for name in ("wear", "ESR"))) + columns(BOTH),
        ("value='Cell wear'",),
    ),
    "quantities after a letter": Sheet(
        line("Hours", *(f"{n}_{name}" for n in "ABCD" for name in ("wear", "res"))) + columns(BOTH),
        ("value='wear'", ACROSS),
    ),
    "quantities in brackets": Sheet(
        line("Hours", *(f"U{n} ({name})" for n in "1234" for name in ("mm", "ohm"))) + columns(BOTH),
        ("value='U (mm)'",),
    ),
    "quantities under the unit": Sheet(
        ",U1,,U2,,U3,,U4,\nHours" + ",Wear,ESR" * 4 + "\n" + columns(BOTH), ("value='Wear'",)
    ),
    "quantities above the units": Sheet(
        ",Wear,,,,ESR,,,\nHours" + ",U1,U2,U3,U4" * 2 + "\n" + columns(WEAR + ESR), ("value='Wear'",)
    ),
    "quantities with their times": Sheet(
        "Sample,R_0,R_500,R_1000,ESR_0,ESR_500,ESR_1000\n"
        + rows(values=[a + b for a, b in zip(WEAR, ESR, strict=True)]),
        ("value='R'",),
    ),
    "quantities of one unit": Sheet(
        "Cycle,Wear,ESR\n" + columns((WEAR[0], ESR[0])),
        ("value='Wear'", "layout='one_unit'"),
        values=WEAR[:1],
    ),
}

ORDINARY = {
    "initial and months": Sheet("Batch,Initial,3M,6M\n" + rows(), times=(0, 3, 6)),
    "initial and months in words": Sheet(
        "Lot No.,Initial,1 month,3 months\n" + rows("1234"), times=(0, 1, 3)
    ),
    "months in two spellings": Sheet("Batch,Initial,1st month,3 Mos\n" + rows(), times=(0, 1, 3)),
    "a unit called D": Sheet("Days,A,B,C,D\n" + columns()),
    "initial with its time": Sheet("Batch,Initial (0M),3M,6M\n" + rows(), times=(0, 3, 6)),
    "T0 and weeks": Sheet("Batch,T0,2W,4W\n" + rows(), times=(0, 2, 4)),
    "months first": Sheet("Batch,M0,M3,M6\n" + rows(), times=(0, 3, 6)),
    "baseline and hours": Sheet("Unit,Baseline,500,1000\n" + rows()),
    "initial down the side": Sheet(
        "Interval,U1,U2,U3,U4\n" + columns(times=("Initial", "3M", "6M")), times=(0, 3, 6)
    ),
    "initial in a long table": Sheet(
        "Batch,Pull,Assay\n" + long(times=("Initial", "3M", "6M")), times=(0, 3, 6)
    ),
    "initial among numbers": Sheet(LONG + long(times=("Initial", 500, 1000))),
    "R's names": Sheet("Sample,X0,X500,X1000\n" + rows()),
    "R's names with a unit": Sheet(
        ",Sample,X250.h,X500.h,X1000.h\n" + rows(("1,a", "2,b", "3,c", "4,d")), times=(250, 500, 1000)
    ),
    "R's names for units": Sheet("Hours,X101,X105,X110,X120\n" + columns()),
    "numbered inspections": Sheet(
        "Sample,R1,R2,R3\n" + rows("1234"), ("layout='units_in_rows'",), times=(1, 2, 3)
    ),
    "calculations below": Sheet(COLUMNS + columns() + "\n\n,500 h,1000 h\n,0.52,0.93\n"),
    "slopes below": Sheet(COLUMNS + columns() + "\nSlope,0.8,1.0,2.6,3.1\nIntercept,0.1,0.1,0.2,0.1\n"),
    "fit below": Sheet(COLUMNS + columns() + "\nSlope,0.8,1.0,2.6,3.1\nR2,0.99,0.98,0.99,0.97\nB10,3200\n"),
    "results below rows": Sheet(ROWS + rows() + "\nThreshold,5\nB10 life,3200,h\n"),
    "results below a long table": Sheet(LONG + long() + "\nFit\nslope,0.002\nintercept,0.1\n"),
    "blank lines between units": Sheet(ROWS + rows(("U1", "\nU2", "\nU3", "\nSpare"))),
    "pairs": Sheet(line(*(f"{name} {n}" for n in "1234" for name in ("Time", "Wear"))) + columns(PAIRS)),
    "pairs by letter": Sheet(
        line(*(f"{name}_{n}" for n in "ABCD" for name in ("Cycle", "Wear"))) + columns(PAIRS)
    ),
    "pairs of one name": Sheet("Hours,Wear," * 3 + "Hours,Wear\n" + columns(PAIRS)),
    "pairs from pandas": Sheet("Hours,U1,Hours.1,U2,Hours.2,U3,Hours.3,U4\n" + columns(PAIRS)),
    "pairs under names": Sheet("Ada,,Bo,,Cy,,Di,\n" + "Cycles,Wear," * 3 + "Cycles,Wear\n" + columns(PAIRS)),
    "pairs under ovens": Sheet("85 °C,,,,105 °C,,,\nt,U1,t,U2,t,U3,t,U4\n" + columns(PAIRS), (), OVENS),
    "pairs, unknown word": Sheet(
        "P1,,P2,,P3,,P4,\n" + "EFC,Wear," * 3 + "EFC,Wear\n" + columns(PAIRS), ("time='EFC'",)
    ),
    "pairs of t and y": Sheet("t1,y1,t2,y2,t3,y3,t4,y4\n" + columns(PAIRS), ("time='t1'",)),
    "triples": Sheet(
        "P1,,,P2,,\nCycle,Wear,ESR,Cycle,Wear,ESR\n" + columns((WEAR[0], ESR[0], TIMES, WEAR[1], ESR[1])),
        ("value='Wear'",),
        values=WEAR[:2],
    ),
    "open in columns": Sheet(
        COLUMNS + columns() + "1500,open,open,short,open\n2000,open,open,short,open\n",
        ("na_values=['open', 'short']",),
    ),
    "open in rows": Sheet(
        "Sample,0,500,1000,1500\n" + rows().replace("\n", ",open\n") + "U5,open,open,open,open\n",
        ("na_values=['open']",),
    ),
    "open and a code": Sheet(COLUMNS + columns() + "1500,open,-999,,\n", ("na_values=['open', '-999']",)),
}

SHEETS = {
    f"{kind}: {name}": sheet
    for kind, sheets in {
        "stress": STRESSES,
        "summary": SUMMARIES,
        "role": ROLES,
        "series": SERIES,
        "ordinary": ORDINARY,
    }.items()
    for name, sheet in sheets.items()
}


def offers(message, advice):
    """Whether the message gives this advice: as it stands, or as an argument and a candidate for it."""
    name, _, value = advice.partition("=")
    return advice in message or (f"Pass {name}= with" in message and value in message)


def assert_holds(X, y, sheet):
    units = [rows for _, rows in X.assign(y=y).groupby("unit", sort=False)]
    found = sorted((tuple(unit["y"]), tuple(unit["time"])) for unit in units)
    assert found == sorted((values, sheet.times) for values in sheet.values)
    if sheet.stress:
        wanted = {values: [stress] for values, stress in zip(sheet.values, sheet.stress, strict=True)}
        assert wanted in [{tuple(u["y"]): u[name].unique().tolist() for u in units} for name in X.columns[2:]]
