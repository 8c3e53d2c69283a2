"""Plain HDF5 files. Nothing is ever read from another file that one of them points to.

A dataset becomes a `Node`: an `Entry` that reads it on demand, a dict of a record's fields, or a
string that says why it is no array. An `Opener` opens the file anew for such a read, and a `Budget`
counts the objects visited and raises a `PastLimitError` if they are too many or too deep.
"""

import posixpath
import re
from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from .complex_parts import node_of_dtype
from .hdf5_probe import check_attributes
from .variables import EMPTY, TEXT, Budget, Entry, Node, Opener, PastLimitError

MOST_OBJECTS = 100_000  # Each takes far longer to open than a cell of the other formats.

# These attributes are read, in whatever case their names are written.
_UNIT_KEYS = ("units", "unit")
_LABEL_KEYS = ("dimension_labels", "axes", "dims", "dimensions", "dim_names", "axis_names")
_SCALES_KEY = "dimension_list"  # With this, netCDF and xarray name the axes.
_READ_KEYS = {*_UNIT_KEYS, *_LABEL_KEYS, _SCALES_KEY}
_MOST_STRINGS = 64
_MOST_CHARACTERS = 400


def text_of(value: Any) -> str:
    """An attribute's string, or its strings joined by commas."""
    items = np.ravel(value).tolist()[:_MOST_STRINGS]
    words = (item.decode("utf-8", "replace") if isinstance(item, bytes) else item for item in items)
    return ",".join(word for word in words if isinstance(word, str))[:_MOST_CHARACTERS]


def points_elsewhere(target: str) -> str:
    """Why a variable whose data lie in another file is skipped, in words that follow its name."""
    return f"points to {target[:100]}, and other files are never opened. Name that in channel.file"


def _load(opener: Opener, name: str) -> Any:
    """Open the file anew, and read the whole dataset at the path `name`."""
    with opener() as raw, h5py.File(raw) as file:
        return file[name][()]


def dataset_node(dataset: Any, opener: Opener, name: str | None) -> Node:
    """The node for a dataset, with its axes in the order of storage.

    `name` is its path in the file. Without one, it can be loaded only while the file is open.
    """
    if dataset.is_virtual:
        return points_elsewhere(dataset.virtual_sources()[0].file_name)
    if dataset.external:
        return points_elsewhere(dataset.external[0][0])
    if dataset.shape is None:
        return EMPTY
    if dataset.dtype.hasobject:
        return TEXT if h5py.check_string_dtype(dataset.dtype) else "holds references or ragged rows"
    load = partial(dataset.__getitem__, ()) if name is None else partial(_load, opener, name)
    return node_of_dtype(dataset.shape, dataset.dtype, load)


def _split_labels(text: str) -> tuple[str, ...]:
    """The labels in a text such as "[rx, tx]", "rx:tx" or "rx x tx"."""
    if not text.strip(","):
        return ()
    separator = "[,;:]" if re.search("[,;:]", text) else r"\s+(?:x\s+)?"
    return tuple(word.strip(" []()'\"") for word in re.split(separator, text))


def _with_attributes(entry: Entry, dataset: Any) -> Entry:
    """The entry with the unit and the axes' labels that the dataset's attributes state."""
    keys = {str(key).lower(): key for key in dataset.attrs}

    def first_text(wanted: tuple[str, ...]) -> str:
        return next((text_of(dataset.attrs[keys[key]]) for key in wanted if key in keys), "")

    unit = first_text(_UNIT_KEYS)
    labels = first_text(_LABEL_KEYS)
    if not labels and _SCALES_KEY in keys:
        scales = dataset.attrs[keys[_SCALES_KEY]]  # Each axis has a list of references.
        paths = (dataset.file[scale[0]].name if len(scale) else "" for scale in scales)
        labels = ",".join(posixpath.basename(path or "") for path in paths)
    return replace(entry, unit=unit.strip()[:40], labels=_split_labels(labels))


class _GroupWalk:
    """A walk through all the groups of a file, which reads neither numbers nor attributes.

    Attributes:
        nodes: The datasets by their paths.
        links: Where each further name for a dataset or group leads.
        with_attributes: The paths of the datasets that state a unit or labels.
        risky_attributes: Those of variable length, each as a dataset's path and a key.
        first_names: The path under which each object was first met, by its HDF5 id.
    """

    def __init__(self, file: Any, opener: Opener, budget: Budget) -> None:
        self.opener = opener
        self.budget = budget
        self.nodes: dict[str, Node] = {}
        self.links: dict[str, str] = {}
        self.with_attributes: set[str] = set()
        self.risky_attributes: list[tuple[str, str]] = []
        self.first_names = {file["/"].id: ""}

    def visit_group(self, group: Any, prefix: str, depth: int) -> None:
        """Visit each member of a group, whose path with a final "/" is `prefix`."""
        self.budget.count_items(len(group), depth)
        for key in group.attrs:
            # A group's unit need not apply to every array in it, so it is only listed as text.
            if str(key).lower() in _UNIT_KEYS and key not in group:
                self.nodes[prefix + key] = TEXT
        for key in sorted(key for key in group if not key.startswith("#")):
            name = prefix + key
            link = group.get(key, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                self.nodes[name] = points_elsewhere(f"'{link.path}' in {link.filename}")
            elif isinstance(link, h5py.SoftLink):
                # It is only noted, since HDF5 itself would follow it through external links.
                target = posixpath.normpath(posixpath.join("/", prefix, link.path))
                self.links[name] = target.strip("/")
            else:
                self._visit_object(group[key], name, depth)

    def _visit_object(self, item: Any, name: str, depth: int) -> None:
        """Visit a group or a dataset. One that was met before is noted as a link."""
        first_name = self.first_names.setdefault(item.id, name)
        if first_name != name:
            self.links[name] = first_name
        elif isinstance(item, h5py.Group):
            try:
                self.visit_group(item, f"{name}/", depth + 1)
            except PastLimitError as limit:
                self.nodes[name] = str(limit)
        elif isinstance(item, h5py.Dataset):
            self.nodes[name] = dataset_node(item, self.opener, name)
            for key in item.attrs:
                if str(key).lower() in _READ_KEYS:
                    self.with_attributes.add(name)
                    if item.attrs.get_id(key).dtype.hasobject:
                        self.risky_attributes.append((name, key))


def read_hdf5(file: Any, opener: Opener, budget: Budget) -> tuple[dict[str, Node], dict[str, str]]:
    """The datasets by their paths, and where each further name for a dataset or group leads."""
    walk = _GroupWalk(file, opener, budget)
    walk.visit_group(file, "", 0)
    # Another process reads these first, since a damaged one can hang or crash the HDF5 library.
    check_attributes(budget.path, walk.risky_attributes)
    for name in walk.with_attributes:
        node = walk.nodes[name]
        if isinstance(node, Entry):
            walk.nodes[name] = _with_attributes(node, file[name])
    return walk.nodes, walk.links
