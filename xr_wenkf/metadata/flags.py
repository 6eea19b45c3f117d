"""What the words in CF's `flag_meanings` say of a value's quality.

Only whole phrases count, as QARTOD, OceanSITES, Copernicus, SeaDataNet, IMOS and GHRSST spell them.
A word within a phrase is no evidence: `no_failure` is good, and `not_good` is not.
"""

import re

_OF_WHAT = r"(_(data|values?|quality))?"
_PHRASES = {
    "good": rf"((probably_)?good|pass(ed)?|ok|best|acceptable|accepted|valid|nominal){_OF_WHAT}"
    r"|value_changed|changed_value|(interpolated|estimated)_value|no_(failures?|errors?)",
    "bad": r"((probably_|potentially_correctable_)?bad|fail(ed)?|suspect|missing|rejected|invalid"
    rf"|worst|poor|doubtful|questionable|erroneous|unusable|not_good|not_valid){_OF_WHAT}"
    r"|bad_data_that_are_potentially_correctable|suspect_or_of_high_interest|low_quality"
    r"|no_(input_)?data|do_not_use|out_of_range|(?!(\w+_)?not?_)\w+_(failed|fails)",
    "neutral": r"unknown|not_evaluated|no_(qc_performed|quality_control)|(day|night)(_?time)?"
    r"|(a|de)scending|(?!(\w+_)?not?_)\w+_applied",
}
_ABOUT_QUALITY = re.compile(
    r"good|bad|fail|pass|suspect|reject|quality|valid|doubt|error|poor|usable|reliable|cloud"
)


def judge_meaning(meaning: str) -> str | None:
    """Whether a meaning is "good", "bad" or "neutral"; None if that is not certain."""
    phrase = meaning.lower().replace(" ", "_")
    return next(
        (verdict for verdict, pattern in _PHRASES.items() if re.fullmatch(pattern, phrase)), None
    )


def speaks_of_quality(meanings: object) -> bool:
    """Whether flag meanings may rate the quality of values, unlike classes such as land cover."""
    return bool(_ABOUT_QUALITY.search(str(meanings).lower()))
