"""The words and character n-grams of many texts are hashed here at once, in any script.

Saved models follow from these hashes, so their results must never change.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data.hashes import mix

MOST_CHARACTERS = 2_000
"""The rest of a longer text is not read."""
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}]"
_SPACE = ord(" ")
_GRAM = 4
# From here on, Unicode's scripts have a syllable or a word in each character.
_FIRST_SYLLABLE = 0x2E80


def tidied(texts: Sequence[str]) -> pa.Array:
    """In lower case, and with one space for whatever is no letter, digit or emoji."""
    short = pa.array([text[:MOST_CHARACTERS] for text in texts], pa.large_string())
    folded = pc.utf8_lower(pc.utf8_normalize(short, "NFKC"))
    return pc.replace_substring_regex(folded, r"[^\pL\pM\pN\p{So}]+", " ")


def has_unspaced_script(texts: Sequence[str]) -> list[bool]:
    """Whether each is in a script that puts no spaces between words."""
    return pc.match_substring_regex(pa.array(texts, pa.large_string()), _UNSPACED).to_pylist()


def ngram_hashes(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each text's number, beside the hash of each different word and n-gram in it."""
    padded = [f" {text} " for text in tidied(texts).to_pylist()]
    codes = np.frombuffer("".join(padded).encode("utf-32-le"), "<u4").astype(np.uint64)
    owners = np.repeat(np.arange(len(padded), dtype=np.uint64), list(map(len, padded)))
    is_letter = codes != _SPACE
    starts = np.flatnonzero(is_letter[1:] & ~is_letter[:-1]) + 1
    if not len(starts):
        return np.empty(0, np.int64), np.empty(0, np.uint64)
    # A word's hash is the sum of those of its letters, each with its place in the word.
    places = np.arange(len(codes))
    within = (places - np.maximum.accumulate(np.where(is_letter, 0, places))).astype(np.uint64)
    words = np.add.reduceat(mix(codes | within << np.uint64(32)) * is_letter, starts)
    found = [(owners[starts], mix(words))]

    # An n-gram may begin or end with the space around its word.
    grams, is_inside, is_syllable = mix(codes), np.ones(len(codes), bool), codes >= _FIRST_SYLLABLE
    found.append((owners[is_syllable], grams[is_syllable]))
    for length in range(2, _GRAM + 1):
        grams = mix(grams[:-1] + codes[length - 1 :])
        is_inside = is_inside[:-1] & (length == 2 or is_letter[length - 2 : -1])
        if length in (2, _GRAM):
            kept = is_inside if length == _GRAM else is_syllable[:-1] & is_syllable[1:]
            found.append((owners[: len(kept)][kept], grams[kept]))
    # With the text's number above 32 bits of the hash, one sort finds the repeats.
    shift = np.uint64(32)
    keys = np.sort(np.concatenate([owner << shift | hashes >> shift for owner, hashes in found]))
    keys = keys[np.append(True, keys[1:] != keys[:-1])]
    return (keys >> shift).astype(np.int64), keys & np.uint64(0xFFFFFFFF)
