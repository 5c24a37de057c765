//! Folds the rounds of a loop into one row.

use maud::{Markup, html};

use super::chart::Axis;
use super::rows::{Item, Row};
use crate::{OperationStatus, Origin};

/// The most operations in one round, and the fewest rounds that are folded.
const LONGEST_ROUND: usize = 6;
const FEWEST_ROUNDS: usize = 5;

/// What a row must share with another to repeat it. One with anything to notice is never folded away.
fn likeness<'a>(row: &Row<'a>) -> Option<(&'a str, usize, bool)> {
    let Item::Current(_, op) = row.item else { return None };
    let is_plain = op.status == OperationStatus::Succeeded && op.failed_attempts.is_empty() && !op.kind.opens_branch();
    (is_plain && op.origin != Origin::Pinned).then_some((&op.name, row.depth, op.origin == Origin::Reused))
}

/// The length and number of the rounds that `rows` begin with.
fn rounds<T: PartialEq>(rows: &[Option<T>]) -> Option<(usize, usize)> {
    let of_length = |length: usize| {
        let first = rows.get(..length).filter(|first| first.iter().all(Option::is_some))?;
        Some((length, rows.chunks(length).take_while(|round| *round == first).count()))
    };
    (1..=LONGEST_ROUND).filter_map(of_length).find(|(_, rounds)| *rounds >= FEWEST_ROUNDS)
}

pub(super) fn all(rows: &[Row<'_>], axis: &Axis, show: impl Fn(&Row<'_>) -> Markup) -> Markup {
    let (likenesses, mut parts, mut at) = (rows.iter().map(likeness).collect::<Vec<_>>(), Vec::new(), 0);
    while let Some(first) = rows.get(at) {
        let (Some((length, rounds)), Item::Current(index, _)) = (rounds(&likenesses[at..]), first.item) else {
            parts.push(show(first));
            at += 1;
            continue;
        };
        let names: Vec<&str> = likenesses[at..at + length].iter().flatten().map(|(name, ..)| *name).collect();
        let folded = &rows[at..at + length * rounds];
        parts.push(html! {
            details.fold id={ "fold-" (index) } {
                summary.line {
                    span.name.{ "depth-" (first.depth.min(super::entry::DEEPEST)) } { i.dot.good {} span.id { (names.join(", ")) } }
                    (axis.strip(folded.iter().map(|row| row.item)))
                    span.num { (rounds) " times" }
                }
                @for row in folded { (show(row)) }
            }
        });
        at += folded.len();
    }
    html! { @for part in parts { (part) } }
}

#[cfg(test)]
mod tests {
    use super::rounds;

    #[test]
    fn whole_rounds_fold_up_to_the_first_row_of_note() {
        let of = |text: &str| rounds(&text.chars().map(|name| (name != '!').then_some(name)).collect::<Vec<_>>());
        assert_eq!(
            ["aaaaaa!a", "abababababa", "aaaa!aaaa", "!!!!!!", ""].map(of),
            [Some((1, 6)), Some((2, 5)), None, None, None]
        );
    }
}
