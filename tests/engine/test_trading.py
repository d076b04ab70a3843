from random import Random

from pipeline.engine.trading import PLENTY, share_of


def test_a_share_is_exact_however_large_the_product():
    rng = Random(1)
    for _ in range(2000):
        amount, whole = (rng.randint(1, 1 << rng.randint(1, 62)) for _ in range(2))
        for part in (0, rng.randint(0, whole), whole):
            assert share_of(amount, part, whole) == divmod(amount * part, whole)
    assert share_of(2**63 - 1, PLENTY - 1, PLENTY) == divmod((2**63 - 1) * (PLENTY - 1), PLENTY)
