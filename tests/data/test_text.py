import pytest

from rdcmh_jax.data.text import bag_of_words, build_vocabulary, tokenize


@pytest.mark.parametrize(
    ("text", "tokens"),
    [
        ("Men's T-Shirt, size_42", ["men", "t", "shirt", "size", "42"]),
        ("CAFÉ cafe\u0301 Straße Łódź İzmir", ["cafe", "cafe", "strasse", "lodz", "izmir"]),
        ("ＡＢＣ ﬁne Acme™", ["abc", "fine", "acme"]),
        ("红色鞋nike", ["红", "色", "鞋", "红色", "色鞋", "nike"]),
        ("ﾊﾞｯｸﾞ", ["バ", "ッ", "グ", "バッ", "ッグ"]),
        ("हिन्दी किताब", ["हिन्दी", "किताब"]),
        ("Ёлка ΟΔΌΣ", ["елка", "οδοσ"]),
        ("love❤️you", ["love", "❤", "you"]),
        (" ?! ", []),
    ],
)
def test_tokenisation_never_changes(text, tokens):
    assert tokenize(text) == tokens


def test_words_are_ranked_by_how_many_texts_hold_them():
    assert build_vocabulary(["z z z z", "b red", "a Red"], 3) == ("red", "a", "b")


def test_bag_of_words_marks_known_words_once():
    bag = bag_of_words(["Red red shoe", "unknown", ""], ("shoe", "hat", "red"))
    assert bag.dtype == "float32"
    assert bag.toarray().tolist() == [[1, 0, 1], [0, 0, 0], [0, 0, 0]]
