//! Turns a panic in user code into an [`Error`] with the backtrace of the panic.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Once;

use super::Error;

thread_local! {
    static CATCHING: Cell<bool> = const { Cell::new(false) };
    static CAUGHT: RefCell<Option<Error>> = const { RefCell::new(None) };
}

/// The stack is gone by the time a panic is caught, so a hook takes the backtrace. It calls the hook it replaces.
pub(crate) fn install_hook() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let previous = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |info| {
            if CATCHING.get() {
                let place = info.location().map(|place| format!(" at {place}")).unwrap_or_default();
                let message = info.payload_as_str().unwrap_or("no message");
                CAUGHT.set(Some(Error::msg(format!("panicked{place}: {message}"))));
            }
            previous(info);
        }));
    });
}

pub(crate) fn catch<T>(user_code: impl FnOnce() -> T) -> Result<T, Error> {
    let outer = CATCHING.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(user_code));
    CATCHING.set(outer);
    outcome.map_err(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        let text = text.unwrap_or("no message");
        // The hook may have been replaced, or may have seen an earlier panic that user code caught itself.
        let hooked = CAUGHT.take().filter(|error| error.message().ends_with(text));
        hooked.unwrap_or_else(|| Error::msg(format!("panicked: {text}")))
    })
}
