import re

import pytest

from tests import manual

NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?%?")
# The members of a blend are listed by weight, and near ties fall either way.
MEMBERS = re.compile(r"(?<=\d)  [A-Za-z][^\n]*%$", re.M)


def agree(shown, printed):
    """The same words, and the same numbers up to what another processor's rounding can change.

    Rounding sends a sampler down another path, so estimates move by their Monte Carlo error, and
    estimates of a gain, which are the numbers above 20, by a factor of a few.
    """
    shown, printed = (MEMBERS.sub("", text) for text in (shown, printed))
    words, numbers = zip(
        *(
            (
                re.findall(r"[^\s\[\]]+", NUMBER.sub("#", text)),
                [float(re.sub("[,%]", "", x)) for x in NUMBER.findall(text)],
            )
            for text in (shown, printed)
        )
    )
    return words[0] == words[1] and all(
        1 / 5 < b / a < 5 if a > 20 else abs(a - b) <= 0.05 + 0.15 * abs(a)
        for a, b in zip(*numbers)
    )


def test_other_words_or_numbers_do_not_agree():
    assert agree("f[0]  0.6065  310", "f[0] 0.6071  2.9e+02")
    for other in "f[0] 0.9 310", "g[0] 0.6065 310", "f[0] nan 310", "f[0] 0.6065 3", "":
        assert not agree("f[0]  0.6065  310", other)


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_each_example_prints_what_the_page_shows(page, float32):
    for code, shown, printed in list(manual.run(page)):
        assert agree(shown, printed), f"{code}\nprints\n{printed}\nbut the page shows\n{shown}"
