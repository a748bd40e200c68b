"""Tensors in NumPy, PyTorch and MATLAB files. Nothing here runs code from a file."""

from __future__ import annotations

import contextlib
import functools
import math
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hoerg_torch.io.text import fault
from hoerg_torch.tensors.constructions import from_unfolding
from hoerg_torch.tensors.inputs import as_real
from hoerg_torch.tensors.sparse import SparseTensor

MAX_ENTRIES = 1 << 32
_SPARSE_FIELDS = ("indices", "values", "n", "dangling")


class _Stored(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], Any]


def binary_kind(path: Path) -> str | None:
    """By the file's first bytes, or else its suffix. None means text."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"\x93NUMPY"):
        return ".npy"
    if start.startswith(b"MATLAB"):
        return ".mat"
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with _reading(path, "zip"), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        return (
            ".pt"
            if any(name.endswith("data.pkl") for name in names)
            else ".npz"
            if any(name.endswith(".npy") for name in names)
            else None
        )
    suffix = path.suffix.lower().replace(".pth", ".pt")
    return suffix if suffix in (".npy", ".npz", ".pt", ".mat") else None


@contextlib.contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except pickle.UnpicklingError:
        raise fault(path, None, "it holds more than plain tensors, or is damaged; nothing else is unpickled") from None
    except Exception as error:  # A damaged file makes each library fail in many ways.
        if "v7.3" in str(error):
            raise fault(path, None, "this is a version 7.3 file; in MATLAB, save it with the option -v7") from None
        cause = (str(error).splitlines() or [type(error).__name__])[0][:200]
        raise fault(path, None, f"it is truncated, or is not a {kind} file of plain numbers ({cause})") from None


def _npy_shape(file: Any) -> tuple[int, ...]:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0)(file)[0]


def _npz_member(path: Path, name: str) -> Any:
    with np.load(path, allow_pickle=False) as archive:
        return archive[name]


def _mat_member(path: Path, name: str) -> Any:
    import scipy.io

    array = scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
    return array.toarray() if hasattr(array, "toarray") else array


def _contents(path: Path, kind: str) -> dict[str, _Stored]:
    if kind == ".npy":
        with path.open("rb") as file:
            return {"": _Stored(_npy_shape(file), lambda: np.array(np.load(path, mmap_mode="r", allow_pickle=False)))}
    if kind == ".npz":
        with zipfile.ZipFile(path) as archive:
            shapes = {name[:-4]: _npy_shape(archive.open(name)) for name in archive.namelist() if name.endswith(".npy")}
        return {name: _Stored(shape, functools.partial(_npz_member, path, name)) for name, shape in shapes.items()}
    if kind == ".mat":
        import scipy.io

        listed = [
            entry for entry in scipy.io.whosmat(path, appendmat=False) if entry[2] not in ("cell", "struct", "char")
        ]
        return {name: _Stored(shape, functools.partial(_mat_member, path, name)) for name, shape, _ in listed}
    with torch.sparse.check_sparse_tensor_invariants():
        return dict(_tensors_in(torch.load(path, map_location="cpu", weights_only=True), ""))


def _tensors_in(content: Any, name: str) -> Iterator[tuple[str, _Stored]]:
    if isinstance(content, Tensor):
        yield name, _Stored(tuple(content.shape), content.detach)
    elif isinstance(content, (Mapping, list, tuple)):
        for key, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _tensors_in(value, f"{name}.{key}" if name else str(key))


def _is_cubic(shape: tuple[int, ...]) -> bool:
    return len(shape) >= 3 and shape[-3] == shape[-2] == shape[-1] > 0


def _is_tensor(shape: tuple[int, ...]) -> bool:
    return _is_cubic(shape) or (len(shape) >= 2 and shape[-1] == shape[-2] ** 2 > 1)


def read_array_tensor(path: Path, kind: str, name: str | None) -> Tensor | SparseTensor:
    """Unchecked."""
    with _reading(path, kind):
        contents = _contents(path, kind)
    is_sparse = set(contents) == set(_SPARSE_FIELDS)
    chosen = _SPARSE_FIELDS if is_sparse else (_choose(path, contents, name),)
    if kind != ".pt" and (entries := max(math.prod(contents[key].shape) for key in chosen)) > MAX_ENTRIES:
        raise fault(path, None, f"an array is limited to {MAX_ENTRIES:,} entries, and this one has {entries:,}")
    with _reading(path, kind):
        arrays = [contents[key].read() for key in chosen]
    try:
        return _sparse(*arrays, is_matlab=kind == ".mat") if is_sparse else _tensor(arrays[0])
    except ValueError as error:
        raise fault(path, None, str(error)) from None


def _choose(path: Path, contents: dict[str, _Stored], name: str | None) -> str:
    tensors = [key for key, stored in contents.items() if _is_tensor(stored.shape)]
    if name in tensors or (name is None and len(tensors) == 1):
        return name or tensors[0]
    if not tensors:
        found = ", ".join(f"{key} {stored.shape}".strip() for key, stored in contents.items()) or "no arrays"
        raise fault(path, None, f"expected an n × n × n tensor or an n × n² unfolding, but found {found}")
    if tensors == [""]:
        raise fault(path, None, "it holds one tensor, which has no name")
    wish = "name one" if name is None else f"none is named {name!r}"
    raise fault(path, None, f"it holds the tensors {', '.join(tensors)}; {wish}")


def _tensor(array: Any) -> Tensor | SparseTensor:
    if isinstance(array, Tensor) and array.is_sparse and array.ndim == 3 and _is_cubic(array.shape):
        return SparseTensor(array.coalesce().indices(), array.coalesce().values(), len(array), check=False)
    P = as_real(array, "the tensor")
    return P.contiguous() if _is_cubic(P.shape) else from_unfolding(P).to(P.dtype)


def _sparse(indices: Any, values: Any, n: Any, dangling: Any, *, is_matlab: bool) -> SparseTensor:
    if is_matlab:  # It has no vectors, only matrices.
        values, dangling = values.reshape(-1) if len(values) <= 1 else values, dangling.reshape(-1)
    tensor = SparseTensor(indices, values, n.item(), dangling=dangling, check=False)
    stored = as_real(dangling, "dangling").to(tensor.dtype)
    # Scaling it to sum to one again could change its last bits.
    is_same = torch.allclose(stored, tensor.dangling)
    return SparseTensor.assemble(tensor.values, [*tensor.structure[:-1], stored]) if is_same else tensor


def write_array_tensor(file: BinaryIO, kind: str, P: Tensor | SparseTensor) -> None:
    if isinstance(P, Tensor):
        arrays = {"P": P}
    else:
        arrays = dict(
            zip(_SPARSE_FIELDS, (P.indices, P.values, torch.tensor(P.n, device="cpu"), P.dangling), strict=True)
        )
    # A view would bring its whole storage along.
    arrays = {name: array.detach().cpu().clone(memory_format=torch.contiguous_format) for name, array in arrays.items()}
    if kind == ".pt":
        torch.save(arrays.get("P", arrays), file)
        return
    plain: dict[str, Any] = {name: array.numpy() for name, array in arrays.items()}
    if kind == ".npy":
        np.save(file, plain["P"])
    elif kind == ".npz":
        np.savez(file, **plain)
    else:
        import scipy.io

        scipy.io.savemat(file, plain)
