"""A coefficient's name, freed of what differs between R's spelling and ours."""

import re

_WRAPPER = re.compile(r"(?:C|I|factor|as\.factor|relevel|as\.numeric)\(")


def plain_label(label: object) -> str:
    """A group's label, as either side might write it: 1.0 is 1, and True is TRUE."""
    text = re.sub(r"(?<=\d)\.0+(?!\d)", "", str(label).strip())
    text = re.sub(r"(?<![\d.])\d(\.\d+)?e[-+]\d\d$", lambda found: f"{float(found.group()):.15g}", text)
    return re.sub(r"(True|False)$", lambda found: found.group().upper(), text)


def plain_term(name: object) -> str:
    """Ours 'C(g)[T.b]:x' and R's 'x:factor(g)b' are both 'gb:x'."""
    text = re.sub(r"\bnp\.|\bsplines::|`", "", str(name))
    text = re.sub(r"\[(?:T\.)?(.*?)\](?=:|$)", r"\1", text)
    factors = [plain_label(_unwrapped(factor)).removesuffix("TRUE") for factor in text.split(":")]
    return ":".join(sorted(factors)).replace("(Intercept)", "Intercept")


def loosely(text: str) -> str:
    """Without what R's deparser, make.names or a typist would change: spaces, quotes, brackets, _ for a dot."""
    return re.sub(r"[\s'\"(){}]", "", text).replace("**", "^").replace("%%", "%").replace("_", ".")


def _unwrapped(factor: str) -> str:
    """'relevel(factor(g), "b")a' is 'ga'."""
    while wrapper := _WRAPPER.match(factor):
        depth, comma = 1, None
        for position in range(wrapper.end(), len(factor)):
            depth += (factor[position] in "([") - (factor[position] in ")]")
            comma = position if comma is None and depth == 1 and factor[position] == "," else comma
            if depth == 0:
                break
        else:
            return factor
        factor = factor[wrapper.end() : comma or position] + factor[position + 1 :]
    return factor
