//! What a sync makes durable.

#[derive(Clone, Copy, PartialEq)]
pub enum Synced {
    Bytes,
    Names,
}
