"""Formats that are not read, each with the way to one that is."""

from pathlib import PurePath

_PICKLE = "a pickle, and loading one can run code; save it as CSV or .npz"
_ARCHIVE = "an archive of a kind that is not read; unpack it, or use zip or gzip"
_BY_START = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as .xlsx or CSV",
    b"version https://git-lfs": "a Git LFS pointer; fetch the real file with git lfs pull",
    **{bytes([0x80, protocol]): _PICKLE for protocol in range(2, 6)},
    b"\xa3\x95": "an ArduPilot binary log; convert it to a text .log with Mission Planner",
    b"H Product:Blackbox": "a binary blackbox log; export it as CSV with blackbox_decode",
    b"TDSm": "a LabVIEW TDMS file; export it as CSV or HDF5, for instance with npTDMS",
    b"XDF:": "a Lab Streaming Layer XDF file; export its stream as CSV, for instance with pyxdf",
    b"SQLite format 3": "an SQLite database; export its table as CSV with sqlite3 -csv -header",
    b"ARROW1": "an Arrow or Feather file; save it as Parquet or CSV",
    b"Device Identity": "a GENEActiv .bin file; export it as CSV with GENEActiv's software",
    b"%PDF": "a PDF; export the recording as CSV from the program that made it",
    **dict.fromkeys([b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd"], _ARCHIVE),
}
_BY_SUFFIX = {
    suffix: what
    for suffixes, what in {
        ".gt3x .agd": "an ActiGraph binary file; export its raw samples as CSV with ActiLife",
        ".cwa": "an Axivity binary file; export it as CSV with OmGui or cwa-convert",
        ".mtb": "an Xsens binary log; export it as text with MT Manager",
        ".mvn .mvnx": "an Xsens MVN recording; export its sensor data as .xlsx with MVN",
        ".fit": "a Garmin FIT file; export it as CSV with the FIT SDK's FitCSVTool",
        ".c3d": "a C3D file; export its analog channels as CSV, for instance with ezc3d",
        ".edf .bdf": "an EDF file; export it as CSV, for instance with EDFbrowser",
        ".hpf .shpf": "a Delsys binary file; export it as CSV with the Delsys File Utility",
        ".tlog": "a MAVLink log; export it as CSV with pymavlink's mavlogdump.py",
        ".ximu3": "an x-IMU3 binary log; convert it to CSV with the x-IMU3 GUI",
        ".mp4 .mov .360 .insv": "a video; export its telemetry as CSV or JSON, as Gyroflow can",
        ".ods .numbers .xlsb": "a spreadsheet of a kind that is not read; save it as .xlsx or CSV",
        ".rds .rdata": "an R data file; export it with write.csv",
        ".tar .tgz": _ARCHIVE,
    }.items()
    for suffix in suffixes.split()
}


def check_format(path: PurePath, head: bytes) -> None:
    suffix = PurePath(path.name.lower().removesuffix(".gz")).suffix
    known = (what for mark, what in _BY_START.items() if head.startswith(mark))
    if what := _BY_SUFFIX.get(suffix) or next(known, None):
        raise ValueError(f"{path} is {what}")
