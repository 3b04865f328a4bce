//! A store's database: the login that its agents get, whose the schema is, and what becomes of it.

mod access;
mod logins;
mod old_images;
mod ownership;

pub use access::PostgresAccess;
pub use logins::handed_login;
pub use old_images::explain_old_images;
pub use ownership::{SchemaClaim, refuse_forgotten_database};
