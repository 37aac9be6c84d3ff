"""The `code` strategy: each rule as a comparison, in precedence order."""

from fs2kernel.backends.xdp import key
from fs2kernel.backends.xdp.hits import Hit, Hits
from fs2kernel.backends.xdp.source import Classifier, field_set, header
from fs2kernel.formats.text_writer import rule_text
from fs2kernel.lower import ranges
from fs2kernel.lower.form import Check, Clause, LoweredRule, Program
from fs2kernel.rules import fields
from fs2kernel.rules.fields import Family

_VALUES = {
    fields.PROTOCOL: "p->protocol",
    fields.DESTINATION_PORT: "p->ports & 0xffff",
    fields.SOURCE_PORT: "p->ports >> 16",
    fields.ICMP_TYPE: "p->ports >> 24",
    fields.ICMP_CODE: "p->ports >> 16 & 0xff",
    fields.TCP_FLAGS: "p->tcp_flags",
    fields.PACKET_LENGTH: "p->length",
    fields.DSCP: "p->dscp",
    fields.FRAGMENT: "p->fragment",
    fields.FLOW_LABEL: "p->flow_label",
}

_FUNCTION = """
INLINE void classify_{family}(const struct packet *p, struct outcome *outcome)
{{
\tstruct hit hit;

{rules}\treturn;
last: __attribute__((unused));
\ttake(outcome, p, hit);
}}
"""

_DISPATCH = """
INLINE void classify(struct packet *p, struct outcome *outcome, int ipv6)
{
\tforget_fields(p);
\tif (ipv6)
\t\tclassify_ipv6(p, outcome);
\telse
\t\tclassify_ipv4(p, outcome);
}
"""


def comparisons(program: Program) -> int:
    """A measure of the code's length, in which taking a rule that continues counts for eight."""
    return sum(
        (8 if item.effect.continues else 1)
        + len(_address_tests(item))
        + sum(len(check.ranges) for clause in item.clauses for check in clause.checks)
        + sum(bool(clause.transport) for clause in item.clauses)
        for item in program.rules
    )


def code_classifier(program: Program, hits: Hits) -> Classifier:
    constants: dict[str, int | str] = {}
    text = header("compare.h")
    views: dict[str, list[int]] = {}
    for number, view in enumerate(program.views):
        for item in view.rules:
            views.setdefault(item.id, []).append(number)
    for family in Family:
        rules = program.matchable(family)
        constants[f"FS_{family.name}_FIELDS"] = field_set(key.fields_read(rules))
        body = "".join(
            _rule(item, hits.by_id[item.id], _view_test(views[item.id], len(program.views)))
            for item in rules
            if item.id in views
        )
        text += _FUNCTION.format(family=family.label, rules=body)
    return Classifier(constants, text + _DISPATCH)


def _view_test(numbers: list[int], views: int) -> list[str]:
    return [_in_ranges("p->view", ranges.points(numbers))] if len(numbers) < views else []


def _rule(item: LoweredRule, hit: Hit, view_test: list[str]) -> str:
    first_tests = view_test + _address_tests(item)
    conditions = [_all_of(first_tests)] if first_tests else []
    clauses = [_all_of(tests) for clause in item.clauses if (tests := _clause_tests(clause))]
    if clauses:
        either = " ||\n\t     ".join(clauses)
        conditions.append(either if len(clauses) == 1 else f"({either})")
    literal = f"(struct hit){{ {hit.label:#x}, {hit.slot}, {hit.action:#x}, {hit.operands:#x} }}"
    if item.effect.continues:
        effect = f"take(outcome, p, {literal});"
    else:
        effect = f"hit = {literal};\n\t\tgoto last;"
    condition = " &&\n\t    ".join(conditions) or "1"
    # Canonical text is made of our own words and numbers, so it cannot end the comment.
    return f"\t/* {item.id}: {rule_text(item.rule)} */\n\tif ({condition}) {{\n\t\t{effect}\n\t}}\n"


def _all_of(tests: list[str]) -> str:
    return "holds(" + " |\n\t\t  ".join(tests) + ")"


def _address_tests(item: LoweredRule) -> list[str]:
    value, mask = key.address_pattern(item.rule.family, item.destination, item.source)
    return [
        f"differs(p->address[{word - key.WORD_ADDRESS}], "
        f"{mask >> 64 * word & key.WORD:#x}, {value >> 64 * word & key.WORD:#x})"
        for word in key.words_in(mask)
    ]


def _clause_tests(clause: Clause) -> list[str]:
    tests = [_check_test(check) for check in clause.checks]
    if clause.transport:
        tests.append(f"outside(p->transport, {clause.transport}, 15)")
    return tests


def _check_test(check: Check) -> str:
    value, (low, high) = _VALUES[check.field], check.ranges[0]
    if len(check.ranges) == 1 and low == high:
        return f"differs({value}, {check.mask:#x}, {low})"
    if check.field is fields.TCP_FLAGS:
        value += f" & {check.mask:#x}"
    return _in_ranges(value, check.ranges)


def _in_ranges(value: str, allowed: ranges.Ranges) -> str:
    spans = [f"outside({value}, {low}, {high})" for low, high in allowed]
    return spans[0] if len(spans) == 1 else f"({' & '.join(spans)})"
