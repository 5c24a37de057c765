//! A step's arguments: recording them, and having them again for another attempt.

use serde_json::Value;

pub struct Inputs {
    /// An object of arguments by name.
    pub(super) values: Value,
    /// An argument was skipped, or is not serializable.
    pub(super) partial: bool,
    /// They are to be stored, not only compared or shown.
    pub(super) recording: bool,
}

impl Inputs {
    pub(super) fn capture(recording: bool, capture: impl FnOnce(&mut Self)) -> Box<Self> {
        let mut inputs = Box::new(Self { values: Value::Object(Default::default()), partial: false, recording });
        capture(&mut inputs);
        inputs
    }

    pub fn add(&mut self, name: &str, value: Option<Value>) {
        match value {
            Some(value) => self.values[name] = value,
            None => self.partial = true,
        }
    }

    pub fn receiver(&mut self, name: Option<&str>) {
        if name != Some("") {
            self.add("self", name.map(Value::from));
        }
    }

    pub fn skip(&mut self, _name: &str) {
        self.partial = true;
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
