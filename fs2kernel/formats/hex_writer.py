"""Rules in the hex format: one whole UPDATE a line."""

from fs2kernel import progress
from fs2kernel.errors import Refusal, RuleError
from fs2kernel.formats.chains import chain_of, chain_refusals
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.rules.codepoints import CodePoints
from fs2kernel.rules.rule import RuleSet
from fs2kernel.wire.messages import USUAL_MESSAGE_SIZE, encode_announcement


def write_hex(rules: RuleSet, points: CodePoints) -> tuple[str, list[Refusal], list[str]]:
    """The text, the rules left out of it, and warnings."""
    refused, warnings = list(rules.refused), list(rules.warnings)
    encoded, broken = [], {}
    for rule in progress.track(rules.rules, "Encoding rules"):
        try:
            message = encode_announcement(rule, points)
        except RuleError as error:
            refused.append(Refusal(rule.where, str(error), rule.id, rule_text(rule)))
            broken[chain_of(rule)] = f"rule {rule.id}"
            continue
        encoded.append((rule, message))
        if len(message) > USUAL_MESSAGE_SIZE:
            warnings.append(
                f"{rule.where}: its UPDATE has {len(message)} octets, so both peers need "
                "extended messages (RFC 8654)"
            )
    broken.pop(0, None)
    refused += chain_refusals((rule for rule, _ in encoded), broken)
    lines = (f"{message.hex()}\n" for rule, message in encoded if chain_of(rule) not in broken)
    return "".join(lines), refused, warnings
