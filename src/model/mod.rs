//! How long a rescale takes. Pure: no client, clock or `async`. `docs/model.md` has the formulas.

mod bound;
mod busy;
mod costs;
mod fit;
mod hardware;
mod limit;
mod units;
mod words;

pub use bound::{Bound, Rescale};
pub use busy::Busy;
pub use costs::{CommitCost, Costs, on_cores};
pub use fit::{Fit, Sample};
pub use hardware::{Bottleneck, Medium, Rates, longest, time};
pub use limit::{Limit, Overhead};
pub use units::{Rate, Size, Span, seconds};
pub use words::counted;
