//! What the operator tells a store's agents about its database, as the files of a Secret.

use super::address::PostgresAddress;

/// It has no `Debug`, since the URI has a password.
#[derive(Clone, PartialEq)]
pub struct PostgresLogin {
    pub uri: String,
    /// The server's authority, as PEM.
    pub authority: Option<String>,
    pub schema: String,
    /// The store has no etcd, so the catalog can only be here.
    pub is_sole_catalog: bool,
}

impl PostgresLogin {
    pub const URI: &str = "uri";
    pub const AUTHORITY: &str = "ca.crt";
    const SCHEMA: &str = "schema";
    const SOLE_CATALOG: &str = "sole-catalog";

    /// `None` if there is no login in the files.
    pub fn from_files(read: impl Fn(&str) -> Option<String>) -> Option<Self> {
        Some(Self {
            uri: read(Self::URI)?,
            authority: read(Self::AUTHORITY),
            schema: read(Self::SCHEMA)?,
            is_sole_catalog: read(Self::SOLE_CATALOG).is_some(),
        })
    }

    /// A file that must not exist has no text.
    pub fn files(&self) -> [(&'static str, Option<&str>); 4] {
        [
            (Self::URI, Some(&self.uri)),
            (Self::AUTHORITY, self.authority.as_deref()),
            (Self::SCHEMA, Some(&self.schema)),
            (Self::SOLE_CATALOG, self.is_sole_catalog.then_some("true")),
        ]
    }

    pub fn address(&self) -> anyhow::Result<PostgresAddress> {
        PostgresAddress::of_secret(&self.uri, self.authority.as_deref())
    }
}
