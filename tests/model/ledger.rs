//! What has happened to each logical call: a statement, for one payee. It knows nothing of journals.

use std::collections::{HashMap, HashSet};

/// `7:bob` is statement 7 for the payee bob, and `9:bob/7:bob` the same inside the child that statement 9 starts.
pub type Label = String;

#[derive(Default)]
struct Call {
    key: Option<String>,
    executions: u32,
    failures: u32,
    /// What the workflow has got from it.
    got: Option<Result<String, ()>>,
    /// A workflow has failed through its error since it got that.
    culprit: bool,
}

/// The books of one run and its children. A re-run opens new ones.
#[derive(Default)]
pub struct Ledger {
    calls: HashMap<Label, Call>,
    keys: HashMap<String, Label>,
    /// Whose each value is, once a step has been given it. It lasts through re-runs, as does `failed`.
    owners: HashMap<String, Label>,
    failed: HashSet<Label>,
    /// The values that steps have been given.
    used: HashMap<Label, String>,
    /// How waits and races have ended.
    outcomes: HashMap<Label, String>,
    pub received: HashSet<String>,
    /// What each receive got last.
    pub heard: HashMap<Label, String>,
    /// The steps of compensations that have been registered.
    pub owed: HashSet<Label>,
    /// The successes from before any error, which a re-run must reuse.
    upstream: HashSet<Label>,
    inherited: HashSet<Label>,
    pub violations: Vec<String>,
    pub log: Vec<String>,
}

impl Ledger {
    pub fn violation(&mut self, what: String) {
        self.log.push(format!("!! {what}"));
        self.violations.push(what);
    }

    pub fn begin_rerun(&mut self, compensated: bool) {
        let upstream = std::mem::take(&mut self.upstream);
        self.inherited = if compensated { HashSet::new() } else { upstream };
        self.keys.values_mut().for_each(|label| label.insert_str(0, "the old run's "));
        (self.calls, self.used, self.outcomes, self.owed, self.heard) = Default::default();
    }

    pub fn has_begun(&self, label: &str) -> bool {
        self.calls.get(label).is_some_and(|call| call.executions > 0)
    }

    pub fn has_succeeded(&self, label: &str) -> bool {
        self.calls.get(label).is_some_and(|call| matches!(call.got, Some(Ok(_))))
    }

    /// A step's body begins, or a child's. Returns how often it has.
    pub fn execute(&mut self, label: &str, key: String) -> u32 {
        let call = self.calls.entry(label.to_owned()).or_default();
        let (old_key, executions) = (call.key.replace(key.clone()), call.executions + 1);
        call.executions = executions;
        if old_key.is_some_and(|old| old != key) {
            self.violation(format!("rule 1: another key: {label}"));
        }
        if let Some(other) = self.keys.insert(key, label.to_owned()).filter(|other| other != label) {
            self.violation(format!("rule 1: a shared key: {label} and {other}"));
        }
        executions
    }

    /// A step has its effect. Neither it nor a child around it may be over.
    pub fn act(&mut self, label: &str, fails: bool) {
        self.log.push(format!("run {label}{}", if fails { " (fails)" } else { "" }));
        self.calls.entry(label.to_owned()).or_default().failures += u32::from(fails);
        self.failed.extend(fails.then(|| label.to_owned()));
        if self.inherited.contains(label) {
            self.violation(format!("rule 2: a re-run repeated what it should reuse: {label}"));
        }
        for (end, _) in label.match_indices('/').chain([(label.len(), "")]) {
            match self.calls.get(&label[..end]) {
                Some(Call { got: Some(Ok(_)), .. }) if end == label.len() => {
                    self.violation(format!("rule 2: a success was repeated: {label}"));
                }
                Some(Call { got: Some(Err(())), culprit: false, .. }) => {
                    self.violation(format!("rule 2: a handled error was repeated: {label}"));
                }
                _ => {}
            }
        }
    }

    /// The workflow gets `result` for `label`. A receipt is its maker's label, `#`, and a count. Returns what is wrong.
    pub fn deliver(&mut self, label: &str, result: Result<&str, ()>, is_child: bool) -> Option<String> {
        match result {
            Ok(receipt) if receipt.split('#').next() != Some(label) => {
                return Some(format!("rule 1: another's result: {label} got {receipt}"));
            }
            Err(()) if !is_child && !self.failed.contains(label) => {
                return Some(format!("rule 1: another's error: {label}"));
            }
            Ok(_) if self.failed.is_empty() && !label.contains('/') => drop(self.upstream.insert(label.to_owned())),
            _ => {}
        }
        let (call, result) = (self.calls.entry(label.to_owned()).or_default(), result.map(str::to_owned));
        match call.got.replace(result.clone()) {
            Some(Ok(before)) if result.as_ref() != Ok(&before) => Some(format!("rule 1: a result changed: {label}")),
            _ => None,
        }
    }

    pub fn fail_through(&mut self, culprits: &[Label]) {
        self.log.push(format!("fails through {culprits:?}"));
        culprits.iter().for_each(|label| self.calls.entry(label.clone()).or_default().culprit = true);
    }

    pub fn is_culprit(&self, label: &str) -> bool {
        self.calls.get(label).is_some_and(|call| call.culprit)
    }

    /// A step runs with the `value` that `label` made.
    pub fn use_value(&mut self, label: &str, value: &str) {
        let owner = self.owners.entry(value.to_owned()).or_insert_with(|| label.to_owned()).clone();
        if owner != label {
            self.violation(format!("rule 1: another's value: {label} got that of {owner}"));
        }
        if self.used.insert(label.to_owned(), value.to_owned()).is_some_and(|before| before != value) {
            self.violation(format!("rule 2: a value was made again: {label}"));
        }
    }

    pub fn outcome(&self, label: &str) -> Option<&String> {
        self.outcomes.get(label)
    }

    /// A wait or a race has ended, and an effect has followed.
    pub fn settle(&mut self, label: &str, outcome: &str) {
        self.outcomes.insert(label.to_owned(), outcome.to_owned());
    }
}
