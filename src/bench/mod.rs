//! Measures how fast a platform rescales, on stores that are thrown away.

mod cluster;
mod fill;
mod hollow;
pub mod html;
mod lifetime;
pub mod measure;
mod measure_weights;
mod plots;
mod policy;
mod report;
mod site;
mod spread;
pub mod text;
mod trial;
mod workload;

pub use lifetime::try_out;
pub use measure::Measurement;
pub use policy::BenchPolicy;
pub use report::{BenchReport, MeasuredPlatform};
pub use site::Place;
pub use workload::{Workload, WorkloadOptions};
