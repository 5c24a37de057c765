//! Which call a call is: the one recorded at its place, one from before a retry, or a new one.

use super::restarts::Restart;
use super::{Frame, Halt, Journal, OpId, Part, Progress, recorded};
use crate::codec::{Digest, Fingerprint};
use crate::model::{AbandonedStep, Cause, Notice, WarningKind};
use crate::replay::branches::Place;
use crate::replay::drift::Finding;
use crate::replay::outbox::Manner;
use crate::replay::record::Record;
use crate::replay::retry::{Doubt, Question};
use crate::replay::{Calling, Effect, Entry, OperationKind, Outcome, State};

impl Journal {
    pub(in crate::replay) fn call(&mut self, call: Calling) -> OpId {
        self.calls += 1;
        if self.calls > self.max_calls {
            self.fail(Cause::msg(format!(
                "the run passed the limit of {} operations per run at {:?}; split it with child workflows or \
                 continue_as_new, or raise max_operations",
                self.max_calls, call.name
            )));
        }
        let op = OpId(self.calls);
        let mut place = self.branches.call(&call);
        let record = match &mut self.reuse {
            Some(reuse) => reuse.take(&place, &call, &self.directives),
            None if self.recorded.is_empty() => None,
            None => self.recorded.remove(&(place.path.clone(), place.position)),
        };
        let record = record.filter(|record| self.confirm(record.first(), &call));
        let first = record.as_ref().map(Record::first);
        let mut contested =
            !self.displaced.is_empty() && self.place_among_displaced(&mut place, &call, first.map(|old| old.token));
        let (mut token, mut identity) = first.map_or((place.token, place.token), |old| (old.token, old.identity()));
        let mut old_arguments = record.as_ref().and_then(|record| record.entries().last()?.arguments);

        let (mut standing, mut kept) = (None, None);
        if let Some(retrial) = &mut self.retrial {
            let question = Question {
                place: &place,
                call: &call,
                loops: &self.branches.loops,
                recorded: first.map(Entry::identity),
                unless: first.and_then(|first| first.outcome.detail(|detail| detail.trace.as_ref()?.unless)),
                undoing: matches!(self.part, Part::Undo(..)),
                pinned: self.directives.pin((&place.path, &call.name, place.occurrence), None).is_some(),
                own_receiver: call.opaque_receiver.is_some_and(|address| self.variables.contains(&address)),
            };
            let answer = retrial.recognize(op, &question);
            if first.is_none() {
                (token, identity, old_arguments) = (answer.token, answer.token, answer.old_arguments);
            }
            (standing, kept) = (Some(answer.standing), answer.kept);
            self.notices.extend(answer.notice.filter(|_| self.probe.is_none()));
            contested |= answer.standing.is_decided && answer.halt.is_none();
            // If the run has been past this call, it has been settled, and has left no record only by losing a race;
            // unless its record has been set aside.
            let is_settled = || self.recorded.values().any(|later| later.result().is_some());
            if let Some(halt) = answer.halt.filter(|_| answer.was_made_here || !is_settled()) {
                self.stop(halt);
            }
        }
        if token != place.token {
            self.branches.rename(&mut place, token);
        }
        let arguments = call.arguments.digest();
        // A sleep ends when its first call said, whatever a replay asks for.
        if call.kind != OperationKind::Sleep && call.effect != Effect::Overwrite {
            self.compare(&place, &call.name, old_arguments, &call.arguments);
        }
        if self.notes_steps_ahead && call.kind == OperationKind::Step && arguments.is_some_and(Digest::has_readable) {
            contested |= record.is_none() && self.halt.is_none();
            let interrupted = record.as_ref().filter(|record| record.result().is_none() && old_arguments != arguments);
            interrupted.into_iter().for_each(|record| self.keep_key_from(&place, &call, record.first()));
        }

        let (notes, result) = record.map(Record::split).unwrap_or_default();
        let mut frame = Box::new(Frame {
            place,
            kind: call.kind,
            name: call.name,
            effect: call.effect,
            source: call.source,
            words: call.arguments.words,
            arguments,
            called_at: call.at,
            identity,
            lead: Default::default(),
            standing,
            notes,
            kept,
            result,
            progress: Progress::Called,
            unwritten: 0,
            waker: None,
            awaited: false,
            restart: Restart::Unheard,
            in_doubt: matches!(self.halt, Some(Halt::InDoubt(_) | Halt::Mistaken(..))),
        });
        frame.lead = self.blame.call(&frame, self.branches.loops.opens(frame.place.spot));
        let is_new = frame.kept.is_none();
        self.frames.insert(op, frame);
        if contested && is_new && call.effect == Effect::Once {
            let note = self.entry(op, Outcome::new(State::Begun, call.at, call.at));
            self.outbox.push(None, note, Manner::Ahead);
        }
        op
    }

    fn confirm(&mut self, old: &Entry, call: &Calling) -> bool {
        let same = old.kind == call.kind && old.name == call.name;
        if !same {
            let kind =
                if old.name == call.name { format!(" as a {:?}", call.kind).to_lowercase() } else { String::new() };
            self.stop(Halt::Diverged(format!("{}, but the code now calls {:?}{kind}", recorded(old), call.name)));
        }
        same
    }

    /// The call would run under the key of the one that `note` is of, which had other arguments.
    fn keep_key_from(&mut self, place: &Place, call: &Calling, note: &Entry) {
        let Some(old) = note.outcome.detail(|detail| Some(&detail.trace.as_ref()?.words)) else { return };
        let of_any_item = self.blame.words_of_last(&call.name);
        if !call.arguments.words.iter().any(|word| old.contains(word) && !of_any_item.contains(word)) {
            self.stop(Halt::Stuck(format!(
                "was interrupted in the call {:?}, and now makes it with other arguments, so calls may have swapped \
                 places, as they do in a loop over a HashMap; restore their order and resume it, or give them a fixed \
                 order and retry it with by_arguments({:?})",
                place.label(&call.name),
                call.name
            )));
        }
    }

    fn compare(&mut self, place: &Place, name: &str, recorded: Option<Digest>, now: &Fingerprint) {
        let replaying = !self.recorded.is_empty() || self.reuse.is_some();
        if recorded == now.digest() || recorded.is_none() && !replaying && self.drift.is_none() {
            return;
        }
        match self.drift.get_or_insert_default().compare((place, name), recorded, now, replaying) {
            None => {}
            Some(Finding::Swapped(old, new)) => self.stop(Halt::Stuck(format!(
                "now makes the call {new:?} with the arguments that it recorded for {old:?}, so calls have swapped \
                 places, as they do in a loop over a HashMap; restore their order and resume it, or give them a fixed \
                 order and retry it with by_arguments({name:?})"
            ))),
            Some(Finding::Drifted) if self.strict_arguments => self.stop(Halt::Stuck(format!(
                "now makes the call {:?} with other arguments than it recorded, and strict_arguments is on; restore \
                 them, or skip the argument that varies and turn strict_arguments off, then resume it",
                place.label(name)
            ))),
            Some(Finding::Drifted) => {
                let message = format!(
                    "the call {:?} has other arguments than were recorded, and is taken for the same call; if an \
                     argument is meant to vary, list it in the step's skip(…)",
                    place.label(name)
                );
                self.notices.push(Notice::new(WarningKind::ArgumentsDrifted, name, message));
            }
        }
    }

    /// The operation starts the child `id`, which is an argument that came after its call.
    pub(in crate::replay) fn name_child(&mut self, op: OpId, id: &str) {
        let frame = self.frame(op);
        let entries = frame.kept.as_deref().into_iter().chain(&frame.result).chain(&frame.notes);
        let old = entries.filter_map(|entry| entry.outcome.child()).next().map(str::to_owned);
        let (place, name) = (frame.place.clone(), frame.name.clone());
        match old {
            Some(old) if old != id && frame.kept.is_some() => {
                let candidates = vec![format!("the child {old:?}")];
                let doubt = Doubt { step: place.label(&name), why: "it starts a child with another id", candidates };
                self.stop(Halt::InDoubt(Box::new(doubt)));
            }
            old => {
                let argument = |id: &str| Fingerprint::of(&("id", id));
                self.compare(&place, &name, old.and_then(|old| argument(&old).digest()), &argument(id));
            }
        }
    }

    /// The operation is dropped: `by_the_workflow`, or with it.
    pub(in crate::replay) fn forget(&mut self, op: OpId, by_the_workflow: bool) {
        let frame = self.frame(op);
        let unrecorded =
            frame.notes.is_empty() && frame.unwritten == 0 && frame.result.is_none() && frame.kept.is_none();
        let may_have_acted =
            frame.effect == Effect::Once && matches!(frame.progress, Progress::Polled | Progress::Begun);
        // A retry must know of it, to give it the same key.
        if may_have_acted && unrecorded && by_the_workflow && self.blame.has_seen_an_error() {
            let at = self.frame(op).called_at;
            self.submit(op, Outcome::new(State::Begun, at, at), Manner::Plain);
        }
        // The operator's answer is forgotten at the next round, so the journal must show which call this was.
        let frame = self.frame(op);
        let is_decided = by_the_workflow && frame.standing.is_some_and(|standing| standing.is_decided);
        if let Some(kept) = frame.kept.as_ref().filter(|_| is_decided).map(|kept| kept.outcome.clone()) {
            let copy = self.entry(op, kept);
            self.outbox.push(None, copy, Manner::Ahead);
        }
        let Some(frame) = self.frames.remove(&op) else { return };
        self.retrial.as_mut().into_iter().for_each(|retrial| retrial.forget(op, &frame));
        if frame.progress == Progress::Delivered {
            return;
        }
        if let Some(retrial) = &mut self.retrial {
            retrial.aligner.abandon(&frame);
        }
        if let Some(result) = &frame.result {
            self.offers.remove(&result.seq);
        }
        let state = frame.result.as_ref().or(frame.kept.as_deref()).map(|result| result.outcome.state);
        let succeeded = state == Some(State::Ok) || frame.progress == Progress::Succeeded;
        let interrupted = state.is_none() && (frame.progress == Progress::Begun || !frame.notes.is_empty());
        match frame.kind {
            // A kept result that has not had its turn may well have been heeded before the retry.
            kind if (kind == OperationKind::Sleep || kind.receives()) && succeeded && frame.kept.is_none() => {
                self.unheeded.push(frame.place.token)
            }
            kind if kind.sets_work_going() && (succeeded || interrupted) => {
                let (branch, name) = (frame.place.path.to_string(), frame.name.into_owned());
                self.abandoned.push(AbandonedStep { branch, name, occurrence: frame.place.occurrence, succeeded });
            }
            _ => {}
        }
    }

    /// The future of `op` is being polled from somewhere that the driver cannot follow.
    pub(in crate::replay) fn escaped(&mut self, op: OpId, whither: &str) {
        if op.0 > self.body_calls {
            let name = &self.frame(op).name;
            let cause = Cause::msg(format!(
                "{name:?} was called by the workflow but is awaited {whither}, where a replay cannot follow it; await \
                 it in the workflow, with join! or durable::branch for concurrency"
            ));
            self.fail(cause);
        }
    }
}
