//! Writes the riders of entries, in the transaction that appends those.

use super::{Query, Seal};
use crate::model::Fence;
use crate::replay::{Entry, Rider};

/// `$effect` for each row `u` whose entry has been written under its fence.
macro_rules! riding {
    ($effect:literal, $columns:literal) => {
        concat!(
            "select ",
            $effect,
            " from unnest($1, $2, $3, $4, $5, $6, $7) u (key, owner, epoch, seq, ",
            $columns,
            "), lateral (select from {s}.runs r where r.key = u.key and r.epoch = u.epoch and coalesce(r.owner, 0) = u.owner
                         for share skip locked) held,
               lateral (select from {s}.entries where run_key = u.key and seq = u.seq offset 0) written"
        )
    };
}

const REPLIES: &str = riding!("{s}.reply(u.key, letter, codec, payload)", "letter, codec, payload");
const CALLBACKS: &str = riding!("{s}.change_callback(u.key, digest, change, until)", "digest, change, until");

/// The statements that follow the append of these entries.
pub(super) fn of<'a>(seal: &Seal, runs: impl Iterator<Item = (Fence, &'a [Entry])>) -> Vec<Query<'a>> {
    let (mut replies, mut callbacks) = (Vec::new(), Vec::new());
    for (fence, entry) in runs.flat_map(|(fence, entries)| entries.iter().map(move |entry| (fence, entry))) {
        match entry.outcome.rider() {
            None => {}
            Some(Rider::Reply { letter, payload }) => replies.push(((fence, entry.seq), (*letter, payload))),
            Some(Rider::Callback { digest, change, until }) => {
                callbacks.push(((fence, entry.seq), (&**digest, *change, *until)));
            }
        }
    }
    let reply = placed(REPLIES, &replies).map(|query| {
        query.column(&replies, |(_, (letter, _))| *letter).payloads(seal, replies.iter().map(|(_, it)| Some(it.1)))
    });
    let change = placed(CALLBACKS, &callbacks).map(|query| {
        query
            .column(&callbacks, |(_, (digest, ..))| *digest)
            .column(&callbacks, |(_, (_, change, _))| *change as i32)
            .column(&callbacks, |(_, (.., until))| *until)
    });
    reply.into_iter().chain(change).collect()
}

fn placed<'a, T>(sql: &'static str, riders: &[((Fence, i32), T)]) -> Option<Query<'a>> {
    (!riders.is_empty()).then(|| {
        Query::new(sql)
            .column(riders, |((fence, _), _)| fence.key.0)
            .column(riders, |((fence, _), _)| fence.owner.0)
            .column(riders, |((fence, _), _)| fence.epoch.0)
            .column(riders, |((_, seq), _)| *seq)
    })
}
