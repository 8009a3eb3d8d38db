"""Writes the first inputs of one fuzz target. Usage: seeds.py TARGET CORPUS [FOLDER OF METER FILES]"""

import hashlib
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
MAX_BYTES = 1500
MAX_STORED_BYTES = 12_000
HOURS = [f"2024-03-{30 + hour // 24} {hour % 24:02}:00" for hour in range(26)]


def sheet_row(number: int) -> str:
    time = f'<c r="A{number}" s="1"><v>{45000 + number / 24}</v></c>'
    return f'<row r="{number}">{time}<c r="B{number}"><v>{number}.5</v></c></row>'


def interval_reading(hour: int) -> str:
    period = f"<timePeriod><duration>3600</duration><start>{1_700_000_000 + 3600 * hour}</start></timePeriod>"
    return f"<IntervalReading>{period}<value>{hour}</value></IntervalReading>"


def synthetic(target: str) -> list[str]:
    day = ",".join(["0.5"] * 48)
    reading_type = "<uom>72</uom><powerOfTenMultiplier>0</powerOfTenMultiplier><flowDirection>1</flowDirection>"
    readings = "".join(map(interval_reading, range(3)))
    heading = '<row r="1"><c r="A1" t="str"><v>time</v></c><c r="B1" t="str"><v>kWh</v></c></row>'
    return {
        "delimited": ["\1time;kWh\n27.10.2024 01:00;1,5\n27.10.2024 02:00;-\n27.10.2024 03:00;2\n"],
        "nem12": [f"\x00200,N1,E1,1,E1,,M,kWh,30,\n300,20240101,{day},V\n400,1,48,A\n300,20240102,{day},A\n900\n"],
        "green-button": [
            f"\0<entry><content><ReadingType>{reading_type}</ReadingType></content></entry>"
            f"<entry><content><IntervalBlock>{readings}</IntervalBlock></content></entry>"
        ],
        "workbook": ["\0" + heading + "".join(map(sheet_row, range(2, 6)))],
        "household": ["time,load,pv,price\n" + "".join(f"{hour},0.5,0.25,0.3\n" for hour in HOURS)],
        "rows": [
            "\0position,velocity,angle,angular_velocity\n0,0,0.01,0\n",
            "\1angle,angular_velocity\n1,0.5\n",
            "\2start_row,soc,pv_kwp\n24,0.5,2\n",
            "\3observation_0,observation_1,observation_2,observation_3,action\n0,0,0,0,1\n",
            "\4observation_0,observation_1,observation_2,action\n1,0,0,-1.5\n",
        ],
        "archive": ["\2\6sim.py\0\4code\x08data/a/b\1\1x"],
    }.get(target, [])


def stored_roots() -> Iterator[bytes]:
    for path in (ROOT / "tests/formats").glob("*.tar.xz"):
        with tarfile.open(path) as archive:
            for member in archive:
                if (file := archive.extractfile(member)) and (contents := file.read()).startswith(b"rollgrid"):
                    yield contents


def seeds(target: str, samples: list[bytes]) -> Iterator[bytes]:
    yield from (text.encode() for text in synthetic(target))
    if target == "spec":
        yield from (path.read_bytes() + b"\0stop.steps=5" for path in ROOT.glob("examples/*.toml"))
    if target == "stored":
        yield from (root for root in stored_roots() if len(root) < MAX_STORED_BYTES)
    for sample in samples:
        if target == "delimited":
            yield b"\5" + sample[:MAX_BYTES]
        elif target == "nem12" and b"NEM12" in sample[:100]:
            yield b"\0" + sample.partition(b"\n")[2][:MAX_BYTES]
        elif target == "green-button" and b"<entry" in sample:
            yield b"\0" + sample[sample.index(b"<entry") :][:MAX_STORED_BYTES]


def main(target: str, corpus: str, folder: str = "") -> None:
    samples = [path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()] if folder else []
    Path(corpus).mkdir(parents=True, exist_ok=True)
    for seed in seeds(target, samples):
        Path(corpus, hashlib.sha1(seed).hexdigest()).write_bytes(seed)


if __name__ == "__main__":
    main(*sys.argv[1:])
