//! Why a call to the database failed, and whether to try again.

use std::error::Error;

pub(super) struct Failure {
    pub cause: String,
    /// Whether another try, on another connection, may succeed.
    pub is_passing: bool,
}

impl Failure {
    pub fn lasting(cause: &str) -> Self {
        Self { cause: cause.into(), is_passing: false }
    }

    pub fn passing(cause: &str) -> Self {
        Self { cause: cause.into(), is_passing: true }
    }

    pub fn no_answer() -> Self {
        Self::passing("it does not answer")
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(refusal) = error.as_db_error() {
            // Lost connections, deadlocks, too many clients, restarts, and a standby.
            let passing = ["08", "40", "53300", "57", "25006"];
            let is_passing = passing.iter().any(|class| refusal.code().code().starts_with(class));
            return Self { cause: refusal.message().replace('\n', " "), is_passing };
        }
        let cause = error.source().map_or(error.to_string(), |cause| format!("{error}: {cause}"));
        Self { cause, is_passing: true }
    }
}
