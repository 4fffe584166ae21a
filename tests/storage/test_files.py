import dataclasses
import json
import os
import re
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsparse as js
from jaxsparse._base import archive
from jaxsparse._base.records import Record
from jaxsparse.storage.catalogue import CATALOGUE
from tests.storage.examples import examples

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
VERSION_1 = Path(__file__).with_name("version_1.npz")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.npz"


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        if name == "plain":  # Its keys do not sort, so it is no pytree.
            assert repr(found[name]) == repr(expected[name])
            continue
        leaves, structure = jax.tree.flatten(expected[name])
        assert jax.tree.structure(found[name]) == structure, name
        for leaf, wanted in zip(jax.tree.leaves(found[name]), leaves, strict=True):
            np.testing.assert_array_equal(leaf, wanted, name, strict=True, equal_nan=True)


def rewrite(path, change):
    with np.load(path) as file:
        members = dict(file)
    header = json.loads(members["header"].item())
    change(header, members)
    np.savez(path, **members | {"header": json.dumps(header)})


def test_every_class_survives_with_its_bits_and_its_structure(path):
    js.save(path, examples())
    assert_same(js.load(path), examples())


def test_a_file_of_version_1_loads():
    loaded = js.load(VERSION_1)
    assert len(loaded) >= 15
    assert_same(loaded, {name: examples()[name] for name in loaded})


def test_every_exported_record_is_in_the_catalogue_and_in_the_examples(path):
    exported = [x for x in vars(js).values() if isinstance(x, type) and issubclass(x, Record)]
    js.save(path, examples())
    header = json.dumps(archive.read(path, "object")[0])
    exported.remove(js.Rule)  # Its subclasses are saved by name.
    for cls in exported:
        (name,) = [name for name, entry in CATALOGUE.items() if entry.cls is cls] or [None]
        assert name, f"add {cls.__name__} to jaxsparse/storage/catalogue.py"
        assert f'"class": "{name}"' in header, f"add a {name} to tests/storage/examples.py"
        public = {field.name for field in dataclasses.fields(cls) if field.name[0] != "_"}
        recomputed = {"mean", "stderr"} if cls in (js.Trajectories, js.Magnetizations) else set()
        assert public - recomputed <= CATALOGUE[name].fields


def test_the_manual_lists_every_class_with_its_fields():
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
    rows = re.findall(r"^\| `([A-Z]\w+)` \| (.*) \|$", page, re.MULTILINE)
    listed = {name: set(re.findall(r"`(\w+)`", fields)) for name, fields in rows}
    assert listed == {name: entry.fields for name, entry in CATALOGUE.items()}


def test_numpy_alone_reads_a_file(path):
    js.save(path, examples()["simulation"])
    with np.load(path, allow_pickle=False) as file:
        assert file["mean"].tolist() == examples()["simulation"].mean.tolist()
        assert json.loads(file["header"].item())["version"] == 1


def test_float32_never_rounds_in_silence(path):
    js.save(path, js.Gaussian(0.1, 1))
    js.save(path.with_name("exact"), js.Gaussian(0.5, 1))
    js.save(path.with_name("huge"), [np.array(2**40)])
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="lose precision.*jax_enable_x64"):
            assert js.load(path).mean == np.float32(0.1)
        assert js.load(path.with_name("exact")).mean == 0.5
        with pytest.raises(ValueError, match="overflows int32"):
            js.load(path.with_name("huge"))
        js.save(path, js.Degrees([0.1, 0.2, 0.7]))
    assert js.load(path).probabilities.dtype == np.float64


def test_what_could_not_be_loaded_is_not_saved(path):
    with pytest.raises(TypeError, match="obj.f cannot be saved"):
        js.save(path, {"f": print})
    with pytest.raises(TypeError, match="array of key"):
        js.save(path, jax.random.key(0))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: js.save(path, x))(1.0)
    with pytest.raises(ValueError, match="batch of models"):
        js.save(path, jax.vmap(js.PlusMinus)(np.array([0.1, 0.2])))
    with pytest.raises(TypeError, match="path must be"):
        js.save(js.Regular(3), path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        js.save(path / "deeper", 1)
    assert not list(path.parent.iterdir())


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("no space left")

    js.save(path, "old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        js.save(path, "new")
    assert (js.load(path), list(path.parent.iterdir())) == ("old", [path])


def test_every_truncation_and_every_changed_byte_is_an_error_or_harmless(path):
    js.save(path, js.Gaussian(0.1, 2))
    whole = path.read_bytes()
    for at in range(0, len(whole), 3):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="truncated"):
            js.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            law = js.load(path)
        except ValueError as error:
            assert str(path) in str(error)
        else:
            assert (law.mean, law.std) == (0.1, 2)


def test_foreign_files(path):
    np.savez(path, x=np.arange(3))
    with pytest.raises(ValueError, match="not a jaxsparse file"):
        js.load(path)
    path.write_text("source,target\n")
    with pytest.raises(ValueError, match="not a jaxsparse file"):
        js.load(path)
    archive.write(path, "checkpoint", {}, {})
    with pytest.raises(ValueError, match="checkpoint"):
        js.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=2), "version 2.*newer.*upgrade"),
        (lambda header, _: header["object"].update({"class": "Path"}), "'Path'.*upgrade"),
        (lambda header, _: header["object"]["fields"].update(skew=1), "skew.*upgrade"),
        (lambda header, _: header.pop("object"), "damaged"),
        (lambda _, members: members.pop("std"), "damaged"),
        (lambda _, members: members.update(std=np.array(-1.0)), "damaged.*std must be"),
        (lambda _, members: members.update(std=np.array([{}])), "pickled"),
    ],
)
def test_altered_files(path, change, message):
    js.save(path, js.Gaussian(0, 1))
    rewrite(path, change)
    with pytest.raises(ValueError, match=message):
        js.load(path)


def test_an_array_is_not_allocated_on_its_header_alone(path):
    js.save(path, 1)
    with zipfile.ZipFile(path, "a") as bundle, bundle.open("x.npy", "w") as member:
        claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(member, claim)
    with pytest.raises(ValueError, match="does not match its shape"):
        js.load(path)
