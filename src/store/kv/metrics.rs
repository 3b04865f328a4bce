//! Counts what this process reads from the catalog.

use std::sync::LazyLock;

use prometheus::{IntCounter, register_int_counter};

static READS: LazyLock<IntCounter> = LazyLock::new(|| {
    let help = "Records that this process has read from the catalog. A read that finds none counts as one.";
    register_int_counter!("elasticstore_catalog_reads_total", help).expect("it is registered once")
});

pub(super) fn count_read(records: usize) {
    READS.inc_by(records.max(1) as u64);
}
