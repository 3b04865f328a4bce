//! Numbers in sentences.

use std::fmt::Display;

/// Such as `1 object` or `2 good copies`. The noun must have a regular plural.
pub fn counted(count: impl Display, noun: &str) -> String {
    let count = count.to_string();
    match noun.strip_suffix('y').filter(|stem| !stem.ends_with(['a', 'e', 'o', 'u'])) {
        _ if count == "1" => format!("1 {noun}"),
        Some(stem) => format!("{count} {stem}ies"),
        None => format!("{count} {noun}s"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_is_singular() {
        let said = [counted(0, "pod"), counted(1, "copy"), counted(11, "good copy"), counted(2, "key")];
        assert_eq!(said, ["0 pods", "1 copy", "11 good copies", "2 keys"]);
    }
}
