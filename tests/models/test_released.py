"""Models that commit 0159a20 pickled, beside the parameters that they were made from."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import mcengine as mc
from mcengine.models.released import released_name

KEPT = json.loads(Path(__file__).with_name("released_pickles.json").read_text())


@pytest.mark.parametrize("name", KEPT)
def test_a_released_pickle_is_todays_model(name):
    model = pickle.loads(KEPT[name]["pickle"].encode("latin-1"))
    assert type(model) is getattr(mc, name)
    assert model == type(model)(**KEPT[name]["parameters"])


@pytest.mark.parametrize("name", KEPT)
def test_checksums_of_users_subclasses_name_our_classes_as_they_were_released(name):
    module, _, class_name = released_name(getattr(mc, name)).rpartition(".")
    assert f"c{module}\n{class_name}\n" in KEPT[name]["pickle"]


@pytest.mark.parametrize("name", ["Kou", "ChiangTsai"])
def test_it_loads_before_anything_is_imported(name):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    printed = subprocess.check_output([sys.executable, "-c", script], input=KEPT[name]["pickle"].encode("latin-1"))
    assert printed.decode().startswith(f"{name}(")
