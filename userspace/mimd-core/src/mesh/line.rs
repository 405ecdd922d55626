//! A message as one line of JSON, which also passes a remote shell that forwards whole lines.

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::input::{InputError, quote};

/// Bytes in a message.
pub const LONGEST_LINE: usize = 16 << 20;
/// No figure in a message is larger, so that sums and products of them stay finite. It stands for "no limit" too.
pub(super) const HUGE: f64 = 1e15;

/// The line for `message`, with its end.
pub fn encode(message: &impl Serialize) -> String {
    serde_json::to_string(message).expect("messages have no maps with other keys than text") + "\n"
}

/// Reads a line that may hold anything.
pub fn decode<T: DeserializeOwned>(line: &[u8]) -> Result<T, InputError> {
    let fault = |error: serde_json::Error| InputError::new(quote(&error.to_string()));
    let value: Value = serde_json::from_slice(line).map_err(fault)?;
    if !is_modest(&value) {
        return Err(InputError::new("a figure or a text is too large"));
    }
    serde_json::from_value(value).map_err(fault)
}

fn is_modest(value: &Value) -> bool {
    const LONGEST_TEXT: usize = 8192;
    match value {
        Value::Number(number) => number.as_f64().is_some_and(|number| number.abs() <= HUGE),
        Value::String(text) => text.len() <= LONGEST_TEXT,
        Value::Array(items) => items.iter().all(is_modest),
        Value::Object(members) => members.values().all(is_modest),
        Value::Null | Value::Bool(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_that_could_overflow_are_refused() {
        assert_eq!(decode::<Vec<f64>>(encode(&[0.1, HUGE]).as_bytes()), Ok(vec![0.1, HUGE]));
        for line in ["[1e16]", "[-1e300]", "[null]", "[1e999]", "[1,"] {
            assert!(decode::<Vec<f32>>(line.as_bytes()).is_err(), "{line}");
        }
    }
}
