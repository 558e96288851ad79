//! From the bytes of a setting or a file to text.

use super::error::{FilePosition, Mistake, Parsed};
use super::model::{MAX_FILE_BYTES, MAX_SETTING_BYTES};
use encoding_rs::{DecoderResult, Encoding, UTF_16BE, UTF_16LE};
use std::borrow::Cow;

pub(super) fn setting_text(bytes: &[u8]) -> Parsed<&str> {
    if bytes.len() > MAX_SETTING_BYTES {
        return Err(format!(
            "the value is {} bytes, over the limit of {} kB for a setting; \
             put large policies in traffic_control.policy_file",
            bytes.len(),
            MAX_SETTING_BYTES / 1024
        ));
    }
    Ok(utf8(bytes)?)
}

pub(super) fn file_text(bytes: &[u8]) -> Result<Cow<'_, str>, Mistake> {
    let of_whole_file = |cause| Err(Mistake { at: FilePosition::after(""), cause });
    if bytes.len() > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES / (1024 * 1024);
        return of_whole_file(format!("the file is over the limit of {limit} MB"));
    }
    // JSON starts with an ASCII character, so the zero bytes tell the encoding when no mark does.
    match bytes {
        [0xFF, 0xFE, 0, 0, ..]
        | [0, 0, 0xFE, 0xFF, ..]
        | [1..=0x7F, 0, 0, 0, ..]
        | [0, 0, 0, 1..=0x7F, ..] => {
            of_whole_file("the file is in UTF-32; save it as UTF-8".to_owned())
        }
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, UTF_16LE).map(Cow::Owned),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, UTF_16BE).map(Cow::Owned),
        _ => utf8(bytes).map(Cow::Borrowed),
    }
}

fn utf8(bytes: &[u8]) -> Result<&str, Mistake> {
    let bytes = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes);
    str::from_utf8(bytes).map_err(|_| {
        let before = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        malformed("UTF-8", before)
    })
}

fn utf16(bytes: &[u8], encoding: &'static Encoding) -> Result<String, Mistake> {
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.unwrap_or(0));
    match decoder.decode_to_string_without_replacement(bytes, &mut text, true) {
        (DecoderResult::InputEmpty, _) => Ok(text),
        _ => Err(malformed("UTF-16", &text)),
    }
}

fn malformed(encoding: &str, before: &str) -> Mistake {
    let at = FilePosition::after(before);
    Mistake { at, cause: format!("invalid {encoding} at {at}; save the text as UTF-8") }
}
