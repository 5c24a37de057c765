//! A step's arguments: reading them, and having them again for another attempt.

use serde_json::Value;

use crate::codec::Fingerprint;
use crate::error::panic;
use crate::registry::Reader;

#[derive(Default)]
pub struct Inputs {
    pub(super) fingerprint: Fingerprint,
    /// Present if they are wanted as JSON.
    pub(super) json: Option<Box<Json>>,
    /// The address of a `self` that cannot be read.
    receiver: Option<usize>,
}

pub(super) struct Json {
    /// An object of arguments by name.
    pub values: Value,
    /// An argument was skipped, or is not serializable.
    pub partial: bool,
    /// They are to be stored, not only compared or shown.
    pub recording: bool,
}

impl Inputs {
    /// With `recording` either way, they are also wanted as JSON.
    pub(super) fn capture(recording: Option<bool>, capture: impl FnOnce(&mut Self)) -> Self {
        let json = |recording| Box::new(Json { values: Value::Object(Default::default()), partial: false, recording });
        let mut inputs = Self { json: recording.map(json), ..Self::default() };
        capture(&mut inputs);
        inputs
    }

    /// The address of the step's `self`, if that is all that cannot be read. It completes the fingerprint.
    pub(super) fn finish(&mut self) -> Option<usize> {
        let others_are_readable = self.fingerprint.digest().is_none_or(|digest| !digest.is_partial());
        self.receiver.inspect(|_| self.fingerprint.add_opaque()).filter(|_| others_are_readable)
    }

    pub fn add<A>(&mut self, name: &str, argument: &A, reader: Option<Reader<A>>) {
        self.read(argument, reader.as_ref());
        if self.json.is_some() {
            self.show(name, reader.and_then(|reader| (reader.json)(argument)));
        }
    }

    /// `name` is that of a configured instance, or empty if `self` holds nothing.
    pub fn receiver<A>(&mut self, name: Option<&str>, address: usize, this: &A, reader: Option<Reader<A>>) {
        match (name, &reader) {
            (Some(""), _) => return,
            (Some(name), _) => self.fingerprint.add(name),
            (None, Some(_)) => self.read(this, reader.as_ref()),
            (None, None) => self.receiver = Some(address),
        }
        self.show("self", name.map(Value::from));
    }

    pub fn skip(&mut self, name: &str) {
        self.fingerprint.add_opaque();
        self.show(name, None);
    }

    fn read<A>(&mut self, argument: &A, reader: Option<&Reader<A>>) {
        // A type may implement `Serialize` without expecting to be serialized here.
        if reader.is_none_or(|reader| panic::catch(|| (reader.digest)(argument, &mut self.fingerprint)).is_err()) {
            self.fingerprint.add_opaque();
        }
    }

    fn show(&mut self, name: &str, value: Option<Value>) {
        match (&mut self.json, value) {
            (Some(json), Some(value)) => json.values[name] = value,
            (Some(json), None) => json.partial = true,
            (None, _) => {}
        }
    }
}

#[diagnostic::on_unimplemented(
    message = "a step that may run more than once needs `{Self}` again for each attempt",
    label = "not `Clone`",
    note = "take the argument by reference, or derive `Clone` for its type"
)]
pub trait Repeatable {
    fn again(&self) -> Self;
}

#[diagnostic::do_not_recommend]
impl<T: Clone> Repeatable for T {
    fn again(&self) -> Self {
        self.clone()
    }
}

pub fn again<T: Repeatable>(argument: &T) -> T {
    argument.again()
}
