//! Finds the code of a Postgres error among an error's causes, whichever driver it comes from.

use std::any::TypeId;
use std::error::Error;

use parking_lot::RwLock;

pub(crate) type Recognizer = fn(&(dyn Error + 'static)) -> Option<String>;

/// An error is converted where no engine is in reach, so all engines of the process share their drivers' recognizers.
static RECOGNIZERS: RwLock<Vec<(TypeId, Recognizer)>> = RwLock::new(Vec::new());

pub(crate) fn add(driver: TypeId, recognizer: Recognizer) {
    let mut known = RECOGNIZERS.write();
    if known.iter().all(|(other, _)| *other != driver) {
        known.push((driver, recognizer));
    }
}

pub(crate) fn of(error: &(dyn Error + 'static)) -> Option<String> {
    let known = RECOGNIZERS.read();
    std::iter::successors(Some(error), |&error| error.source()).find_map(|error| {
        let own = error.downcast_ref::<tokio_postgres::error::DbError>().map(|error| error.code().code().to_owned());
        #[cfg(feature = "sqlx")]
        let own = own.or_else(|| Some(error.downcast_ref::<Box<dyn sqlx::error::DatabaseError>>()?.code()?.into()));
        own.or_else(|| known.iter().find_map(|(_, recognize)| recognize(error)))
    })
}
