"""The verdict acts on a note's kind, and never on its words."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import ssm_dcc
from ssm_dcc._output import storage
from ssm_dcc._results.notes import Note, NoteKind
from ssm_dcc._runtime.archive import read_archive, write_archive
from tests.helpers import model_from, verdict


@pytest.fixture(scope="module")
def failed():
    note = Note(NoteKind.FAILED_FIT, "The chains disagree.")
    return replace(verdict(model_from(), np.zeros(9)), p_value_kind="unreliable", notes=[note])


def test_a_note_is_a_string_that_keeps_its_kind(failed, tmp_path):
    failed.save(tmp_path / "result")
    for copy in (ssm_dcc.load(tmp_path / "result"), pickle.loads(pickle.dumps(failed))):
        assert copy.notes == ["The fit failed. The chains disagree."]
        assert "the fit failed.\nThe chains disagree." in str(copy)


def test_the_same_words_with_no_kind_do_nothing(failed):
    assert ": the fit failed" not in str(replace(failed, notes=["The fit failed. Or not."]))


def test_a_file_with_no_kinds_gets_them_from_the_first_words(failed, tmp_path):
    failed.save(tmp_path / "result")
    header, arrays = read_archive(tmp_path / "result", "result", storage.FORMAT)
    del header["note_kinds"]
    write_archive(tmp_path / "result", "result", 2, header, arrays)
    assert str(ssm_dcc.load(tmp_path / "result")) == str(failed)
