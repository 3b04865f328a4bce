//! What the agents of this process count.

use std::sync::LazyLock;

use prometheus::{IntCounter, register_int_counter, register_int_counter_vec};

/// The bytes that clients and other agents have sent, and been sent.
pub struct Flow {
    pub received: IntCounter,
    pub sent: IntCounter,
}

fn flow(name: &str, help: &str) -> Flow {
    let counters = register_int_counter_vec!(name, help, &["direction"]).expect("it is registered once");
    Flow { received: counters.with_label_values(&["received"]), sent: counters.with_label_values(&["sent"]) }
}

pub static MOVED: LazyLock<Flow> = LazyLock::new(|| {
    flow("elasticstore_moved_bytes_total", "Bytes of blocks copied between pods to rescale or repair.")
});

pub static SERVED: LazyLock<Flow> =
    LazyLock::new(|| flow("elasticstore_s3_bytes_total", "Bytes of objects that S3 clients wrote and read."));

pub static BLOCKS_READ: LazyLock<IntCounter> = LazyLock::new(|| {
    let help = "Bytes that clients read from this pod's copies, through any pod.";
    register_int_counter!("elasticstore_block_read_bytes_total", help).expect("it is registered once")
});

/// A counter that appears only with its first count would hide that from `rate`.
pub fn register() {
    LazyLock::force(&MOVED);
    LazyLock::force(&SERVED);
    LazyLock::force(&BLOCKS_READ);
}
