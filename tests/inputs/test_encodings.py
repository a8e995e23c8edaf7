"""Text that is not UTF-8 is read rightly, or its encoding is named as the cause."""

import unicodedata
from pathlib import Path

import numpy as np
import pytest
from support import checked

from insh_mpi import InputError
from insh_mpi.inputs.columns import label_position
from insh_mpi.inputs.encodings import decoded

STUDY = """description = "{0}"
model = {{ mean = "model.py:mean", family = "normal", additive_sd = 1 }}
prior.a = {{ distribution = "normal", mean = 0, sd = 1 }}
design = {{ points = 2, factors = {{ x = {{ lower = 0, upper = 1 }}, diet.values = ["{1}", "{2}"] }} }}
"""
JAPANESE = ["表", "分", "日", "時間", "能", "ソース", "投与後の時間", "血中濃度を表示", "Aの効果", "薬A", "予定表"]
WESTERN = ["café", "it’s", "“µg”", "°C", "Größe", "März – Mai", "mg·h/l", "µm²", "±5 €", "ação", "‘a’s’", "jäätelö"]
WESTERN += ["l’école", "–ve", "“École”"]


def read(data):
    Path("model.py").write_text("def mean(x, a):\n    return a * x\n")
    Path("study.toml").write_bytes(data)
    study = checked("study.toml")
    return [study.table.text("description"), *study.space.labels["diet"]]


@pytest.mark.parametrize(("words", "encoding"), [(JAPANESE, "shift_jis"), (WESTERN, "cp1252")])
def test_words_survive(words, encoding):
    rng = np.random.default_rng(0)
    for chosen in [*([word] for word in words), *(rng.choice(words, 3) for _ in range(50))]:
        text = "".join(f'unit = "{word}"\n' for word in chosen)
        assert decoded(text.encode(encoding)) == text
    assert read(STUDY.format(*words).encode(encoding)) == words[:3]


@pytest.mark.parametrize(
    "data",
    [
        STUDY.format("", "燕麦", "黑麦").encode("gbk"),
        STUDY.format("", "귀리", "호밀").encode("euc_kr"),
        STUDY.format("", "овёс", "рожь").encode("cp1251"),
        STUDY.format("", "燕麥", "功能").encode("big5"),
        STUDY.format("Größe", "blé", "maïs").encode().replace(b"bl", b"b\xffl"),
        STUDY.format("", "a", "b").replace("model.py", "模型.py").encode("gbk"),
    ],
)
def test_names_that_cannot_be_read_blame_the_encoding(data):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read(data)


def test_a_comment_may_be_in_any_encoding_and_python_may_declare_its_own():
    assert read(("# 采样时间\n" + STUDY.format("", "a", "b")).encode("gbk")) == ["", "a", "b"]
    source = "# -*- coding: gbk -*-\ngains = {'燕麦': 1}\n"
    assert decoded(source.encode("gbk")) == source


def test_accents_match_however_they_are_stored():
    assert label_position(unicodedata.normalize("NFD", "Blé"), ["maïs", "blé"], "") == 1
