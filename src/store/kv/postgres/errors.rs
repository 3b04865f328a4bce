//! What the server's errors mean for the catalog, and their remedies.

use tokio_postgres::error::{DbError, Severity, SqlState};

use crate::store::kv::error::Error;

const MORE_LOCKS: &str = "; raise max_locks_per_transaction";

fn explain(error: &tokio_postgres::Error) -> String {
    let Some(answer) = error.as_db_error() else {
        let causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
        let text = Vec::from_iter(causes.map(ToString::to_string)).join(": ");
        let remedy = if text.contains("certificate") {
            "name the server's authority with sslrootcert=FILE in the URI, and a host that its certificate lists"
        } else if text.contains("TLS") {
            "turn TLS on at the server, or add sslmode=disable to the URI"
        } else if text.contains("password") {
            "give a password"
        } else {
            "check the URI's host and port, and that a primary runs there"
        };
        return format!("{text}; {remedy}");
    };
    let remedy = match *answer.code() {
        SqlState::INVALID_PASSWORD => "; check the user and the password",
        SqlState::INVALID_CATALOG_NAME => "; create it, or correct the URI",
        SqlState::INSUFFICIENT_PRIVILEGE => "; the user needs CREATE on the database, and must own the store's schema",
        SqlState::TOO_MANY_CONNECTIONS => "; raise max_connections, or put PgBouncer in between",
        SqlState::INVALID_SCHEMA_NAME => "; check that the URI names the database that has the store's catalog",
        SqlState::OUT_OF_MEMORY if answer.hint().is_some_and(|hint| hint.contains("max_locks_per")) => MORE_LOCKS,
        _ => "",
    };
    format!("{}{remedy}", answer.message())
}

pub(super) fn failed(error: tokio_postgres::Error) -> Error {
    let cause = format!("PostgreSQL: {}", explain(&error));
    let severity = error.as_db_error().and_then(DbError::parsed_severity);
    match error.code().cloned() {
        // With a full log the server stops instead, perhaps after the commit.
        Some(SqlState::DISK_FULL) if severity == Some(Severity::Error) => Error::Full,
        Some(
            SqlState::CARDINALITY_VIOLATION
            | SqlState::FOREIGN_KEY_VIOLATION
            | SqlState::PROGRAM_LIMIT_EXCEEDED
            | SqlState::INVALID_TRANSACTION_STATE,
        ) => Error::Rejected(cause),
        _ => Error::Unavailable(cause),
    }
}

/// Such a statement has changed nothing.
pub(super) fn lacks_room_for_locks(error: &Error) -> bool {
    matches!(error, Error::Unavailable(cause) if cause.ends_with(MORE_LOCKS))
}
