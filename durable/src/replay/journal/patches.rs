//! `patched`, and the calls that a patch displaces.
//!
//! A run that was interrupted inside `pay(charge)` has no record of that call. If the next build puts
//! `if patched("x") { pay(check) }` before it, the first `pay` must not take its key. So a resumed run first *probes*:
//! `patched` says `false`, nothing runs, and the calls that the old side makes are stored with the patch's marker. The
//! run then begins again on the new side, where a call with the arguments of one of those, or its place in the source,
//! is that call.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Journal, OpId, Part};
use crate::codec::{Digest, mix};
use crate::replay::branches::Place;
use crate::replay::outbox::Manner;
use crate::replay::{BranchId, Calling, Effect, Entry, OperationKind, Outcome, Site};

/// A call that may have been under way when a patch came before it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Displaced {
    branch: Arc<str>,
    name: Cow<'static, str>,
    arguments: Option<Digest>,
    site: Option<Site>,
    token: i64,
    #[serde(skip)]
    claimed: bool,
}

pub(super) struct Probe {
    marker: Entry,
    /// What had been numbered, and called, when it began.
    last_seq: i32,
    calls: u32,
}

impl Journal {
    /// The run has been executed before, so a call that it has no record of may have been made all the same.
    pub fn mark_as_resumed(&mut self) {
        (self.resumed, self.live) = (self.reuse.is_none(), false);
    }

    pub fn is_resumed(&self) -> bool {
        self.resumed
    }

    /// Whether `name` takes the new code. The first `true` is recorded, with `marker` as its outcome.
    pub fn patched(&mut self, branch: BranchId, name: &str, marker: Outcome) -> bool {
        if let Some(&decided) = self.patches.get(name) {
            return decided;
        }
        let went_further = match self.part {
            Part::Body => self.uncalled().is_some(),
            // No effect of a new side begins before its marker has committed.
            Part::StoppedBody => true,
            Part::Undo(_, end) => end.is_some() || self.uncalled().is_some(),
        };
        let probes = self.resumed && !self.live;
        self.patches.insert(name.to_owned(), !went_further && !probes);
        if went_further || self.probe.is_some() {
            return false;
        }
        let point = self.branches.point(branch);
        let outcome = marker.with_detail(|detail| detail.point = Some(point));
        let (branch, kind, name) = ("".into(), OperationKind::Patch, Cow::Owned(name.to_owned()));
        let marker = Entry { seq: 0, branch, position: 0, kind, name, token: 0, after: 0, arguments: None, outcome };
        if probes {
            self.probe = Some(Box::new(Probe { marker, last_seq: self.outbox.last_seq, calls: self.calls }));
            return false;
        }
        self.branches.patch_points.push(point);
        self.outbox.push(None, marker, Manner::Ahead);
        true
    }

    /// If the replay was a probe, leaves its marker to be written. The run must then begin again.
    pub fn end_probe(&mut self) -> bool {
        let Some(Probe { mut marker, last_seq, calls }) = self.probe.take().map(|probe| *probe) else { return false };
        let called_since = self.frames.range(OpId(calls + 1)..).map(|(_, frame)| frame);
        let displaced = called_since.filter(|frame| frame.effect == Effect::Once).map(|frame| Displaced {
            branch: frame.place.path.clone(),
            name: frame.name.clone(),
            arguments: frame.arguments,
            site: frame.source.map(Site::of),
            token: frame.place.token,
            claimed: false,
        });
        marker.outcome = marker.outcome.with_detail(|detail| detail.displaced = displaced.collect());
        self.outbox.remove(|entry| entry.seq > last_seq);
        self.outbox.last_seq = last_seq;
        self.outbox.push(None, marker, Manner::Ahead);
        self.halt = None;
        true
    }

    /// Gives a displaced call its token, and keeps other calls clear of that. Returns whether the choice rests on
    /// places in the source, and so must be recorded before the call runs.
    pub(super) fn place_among_displaced(&mut self, place: &mut Place, call: &Calling, recorded: Option<i64>) -> bool {
        let (arguments, site) = (call.arguments.digest(), call.source.map(Site::of));
        let is_namesake = |old: &Displaced| !old.claimed && old.branch == place.path && old.name == call.name;
        let likeness = |old: &Displaced| match recorded {
            Some(token) => (old.token == token).then_some((true, true, true)),
            None => {
                let (alike, in_place) = (old.arguments == arguments, old.token == place.token);
                let same_site = Site::same(old.site, site);
                let says_something = arguments.is_none_or(|digest| !digest.is_partial());
                let fits = alike && says_something || same_site.unwrap_or(in_place);
                fits.then_some((alike, same_site == Some(true), in_place))
            }
        };
        let is_taken = self.displaced.iter().any(|old| old.token == place.token);
        let namesakes = self.displaced.iter_mut().rev().filter(|old| is_namesake(old));
        let best = namesakes.map(|old| (likeness(old), old)).max_by_key(|(likeness, _)| *likeness);
        let contested = recorded.is_none() && best.is_some();
        let token = match best {
            Some((Some(_), old)) => {
                old.claimed = true;
                old.token
            }
            _ if is_taken => mix(place.token as u64, 5) as i64,
            _ => place.token,
        };
        if token != place.token {
            self.branches.rename(place, token);
        }
        contested
    }
}
