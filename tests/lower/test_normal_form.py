"""The normal form means what the wire operators mean, and stays small."""

from itertools import pairwise

from hypothesis import given

from fs2kernel import Settings
from fs2kernel.lower.form import FRAGMENT_UNKNOWN
from fs2kernel.lower.program import Lowerer, lower
from fs2kernel.rules import fields
from fs2kernel.rules.components import Bits, Compare, Prefix, Term, TermList
from fs2kernel.rules.evaluator import Evaluator, rule_matches
from fs2kernel.rules.fields import Family
from fs2kernel.rules.packet import EXTENSION_HEADERS, parse_frame
from fs2kernel.rules.rule import Rule
from tests.support.cases import cases, draft_case, examples
from tests.support.random_drafts import DraftRecipe


def check_holds(check, value):
    return value is not None and any(
        low <= value & check.mask <= high for low, high in check.ranges
    )


def clause_holds(clause, packet):
    present = max((kind.end for kind in packet.values), default=0)
    # Fields end at octets 1, 2, 4 and 14, and a clause also checks the protocol that has them.
    return present >= clause.transport and all(
        check_holds(check, packet.values.get(check.field)) for check in clause.checks
    )


def clauses_that_hold(lowered, packet):
    choices = [
        (fields.DESTINATION, [lowered.destination]),
        (fields.SOURCE, [lowered.source]),
        (fields.APN_ID, [lowered.apn_id]),
        *lowered.choices,
    ]
    if lowered.rule.family is not packet.family or not all(
        any(packet.values.get(kind, 0) & mask == value for value, mask in patterns)
        for kind, patterns in choices
    ):
        return 0
    return sum(clause_holds(clause, packet) for clause in lowered.clauses)


def matched_by_stages(view, packet):
    matched = []
    for stage in view.stages(packet.family):
        if stage.new_group and matched:
            break
        for item in stage.rules:
            matched += [item] * (holding := clauses_that_hold(item, packet))
            if holding and not item.effect.continues:
                break
    return matched


def test_choices_ids_and_stages_mean_what_the_evaluator_says():
    matched = []
    for salt in range(40):
        case = draft_case(DraftRecipe(20, continuing=salt % 3 * 0.45), 150, salt)
        (view,) = lower(case.rule_set, Settings()).views
        evaluator = Evaluator(case.rule_set.rules, drop_long_chains=False)
        for frame in case.frames:
            items = matched_by_stages(view, packet) if (packet := parse_frame(frame)) else []
            assert tuple(item.rule for item in items) == evaluator.evaluate(frame).matched
            matched += items
    assert sum(bool(item.choices) for item in matched) > 300
    assert sum(bool(item.apn_id.mask) for item in matched) > 300


def test_exactly_one_clause_holds_where_the_evaluator_matches():
    matches = []

    @examples(150)
    @given(cases(1, 12, frames=100, few_fields=True) | cases(5, 12, frames=100))
    def agrees(case):
        packets = list(filter(None, (parse_frame(probe.frame) for probe in case.probes)))
        for lowered in map(Lowerer().lower, case.rule_set.rules):
            for packet in packets:
                matches.append(rule_matches(lowered.rule, packet))
                assert clauses_that_hold(lowered, packet) == matches[-1], (lowered, packet)

    agrees()
    assert 0.05 < sum(matches) / len(matches) < 0.95


@examples(40)
@given(cases(50, 100, frames=0))
def test_checks_keep_the_promises_that_back_ends_rely_on(case):
    for lowered in map(Lowerer().lower, case.rule_set.rules):
        assert len(lowered.clauses) <= 2
        for clause in lowered.clauses:
            codes = [check.field.code for check in clause.checks]
            assert codes == sorted(set(codes) - {fields.PORT.code})
            for check in clause.checks:
                assert check.ranges
                assert all(0 <= low <= high <= check.mask for low, high in check.ranges)
                assert all(first[1] + 1 < second[0] for first, second in pairwise(check.ranges))
                if check.field is fields.FRAGMENT:
                    assert not check_holds(check, FRAGMENT_UNKNOWN)
                if check.field is fields.PROTOCOL and lowered.rule.family is Family.IPV6:
                    assert not any(check_holds(check, header) for header in EXTENSION_HEADERS)


def any_of(kind, values):
    return TermList(kind, tuple(Term(Compare.EQ, value, 2) for value in values))


def clauses_of(*components):
    return Lowerer().lower(Rule(Family.IPV4, components)).clauses


def test_ten_ports_by_ten_lengths_are_one_clause():
    tens = range(100, 200, 10)
    (clause,) = clauses_of(any_of(fields.SOURCE_PORT, tens), any_of(fields.PACKET_LENGTH, tens))
    sizes = {check.field: len(check.ranges) for check in clause.checks}
    assert sizes == {fields.PROTOCOL: 2, fields.SOURCE_PORT: 10, fields.PACKET_LENGTH: 10}


def test_neighbouring_values_become_one_range():
    (clause,) = clauses_of(any_of(fields.PACKET_LENGTH, [102, 100, 101, 101]))
    assert [check.ranges for check in clause.checks] == [((100, 102),)]


def test_what_can_never_match_has_no_clause():
    later_fragment = TermList(fields.FRAGMENT, (Term(Bits.ALL, 2, 1),))
    assert clauses_of(any_of(fields.PROTOCOL, [256])) == ()
    assert clauses_of(any_of(fields.PROTOCOL, [1]), any_of(fields.PORT, [53])) == ()
    assert clauses_of(any_of(fields.PORT, [53]), any_of(fields.ICMP_TYPE, [8])) == ()
    assert clauses_of(any_of(fields.PORT, [53]), later_fragment) == ()


def test_rules_that_differ_only_in_addresses_share_their_clauses():
    lowerer = Lowerer()
    victims = (Prefix(fields.DESTINATION, Family.IPV4, address, 32) for address in (1, 2))
    first, second = (
        lowerer.lower(Rule(Family.IPV4, (victim, any_of(fields.PORT, [53])))) for victim in victims
    )
    assert first.clauses is second.clauses
