"""Formats that are recognised and not read, each with the line of code that converts it."""

import re
from pathlib import Path

from ....core.errors import InputError

# These texts follow "<path>: is", and {name} stands for the name of the file.
_PICKLE = "which is never loaded, as that could run code. If you trust it, convert it in Python"
_TORCH = (
    f"a PyTorch file and so a pickle, {_PICKLE}: np.save('channels.npy', "
    "torch.load({name}, map_location='cpu').numpy(force=True))"
)
_PYTHON = f"a pickle, {_PICKLE}: np.save('channels.npy', pickle.load(open({{name}}, 'rb')))"
_JOBLIB = f"a joblib pickle, {_PICKLE}: np.save('channels.npy', joblib.load({{name}}))"
_TO_CSV = "({name}).to_csv('channels.csv', index=False)"
_TO_XLSX = "Save it as .xlsx, or convert it: soffice --convert-to xlsx {name}"

# A zip archive is told by the name of one of its members.
_BY_MEMBER = {
    "data.pkl": _TORCH,
    "content.xml": f"an .ods workbook, which is not read. {_TO_XLSX}",
    "workbook.bin": f"an .xlsb workbook, which is not read. {_TO_XLSX}",
}
# Other files are told by a pattern of their first bytes. The first that matches counts.
_BY_CONTENT = {
    rb"\x80.(\x95.{8})?\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19": _TORCH,
    rb"\x80[\x02-\x05].*joblib": _JOBLIB,
    rb"\x80[\x02-\x05]|cnumpy[\w.]*\n\w+\n|\([dl]p\d\n|[]}]q[\0\1]": _PYTHON,
    rb"PAR1[\x00-\x1f]": f"Parquet, which is not read. Convert it: pandas.read_parquet{_TO_CSV}",
    rb"ARROW1\0": f"Feather, which is not read. Convert it: pandas.read_feather{_TO_CSV}",
    rb"\xd0\xcf\x11\xe0": f"an old .xls workbook, or an encrypted one. {_TO_XLSX}",
    rb"Octave-1-[LB]": (
        "in Octave's own binary format, which is not read. Convert it in Octave: "
        "s = load({name}); save('-v7', 'channels.mat', '-struct', 's')"
    ),
    rb"CDF[\1\2\5]": "classic netCDF, which is not read. Convert it: nccopy -k nc4 {name} new.nc",
    rb'.{4}\0{4}\{".*"dtype"': (
        "a safetensors file, which is not read. Convert it: "
        "np.savez('channels.npz', **safetensors.numpy.load_file({name}))"
    ),
}
_BY_SUFFIX = {
    ".pt": _TORCH,
    ".pth": _TORCH,
    ".pkl": _PYTHON,
    ".pickle": _PYTHON,
    ".joblib": _JOBLIB,
}


def _refusal(path: Path, what: str) -> InputError:
    """The error for a format that is not read. In `what`, {name} becomes the file's name."""
    return InputError(f"{path}: is {what.format(name=repr(path.name))}")


def refuse_foreign(path: Path, head: bytes) -> None:
    """Refuse a file whose first bytes, or else whose suffix, show a format that is not read."""
    for pattern, what in _BY_CONTENT.items():
        if re.match(pattern, head, re.DOTALL):
            raise _refusal(path, what)
    if what := _BY_SUFFIX.get(path.suffix.lower(), ""):
        raise _refusal(path, what)


def refuse_foreign_archive(path: Path, members: list[str]) -> None:
    """Refuse a zip archive whose members show a format that is not read."""
    for member in members:
        if what := _BY_MEMBER.get(member.rpartition("/")[2]):
            raise _refusal(path, what)
