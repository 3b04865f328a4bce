//! Geared layouts: every block has a copy on the lowest ordinals, so the others can be parked with their data.

mod accordion;
mod bands;
mod cover;
mod hash;
mod homes;
mod load;
mod mover;
mod moves;
mod offload;
mod passive;
mod settings;
mod shift;
#[cfg(test)]
mod tests;

pub use homes::Layout;
pub use load::Load;
pub use offload::Now;
pub use settings::{InvalidLayout, LayoutKind, Ordinals};
pub use shift::{Shift, shift};
