//! Turns bytes in a database's encoding into text that any other database can be shown.

use encoding_rs::{DecoderResult, Encoding};
use std::borrow::Cow;
use std::fmt::Write;

/// A server encoding. The default is UTF-8.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Charset(Decoding);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Decoding {
    /// Also for the encodings that have no table here.
    #[default]
    Utf8,
    Table(&'static Encoding),
    /// An ISO 8859 part, through the Windows code page that differs from it only in 0x80 to 0x9F.
    IsoWithin(&'static Encoding),
}

impl Charset {
    /// Takes a name as `server_encoding` shows it. With SQL_ASCII, EUC_TW, MULE_INTERNAL or an
    /// unknown name, whatever is not UTF-8 gets escaped.
    pub fn from_postgres_name(name: &str) -> Self {
        use encoding_rs::*;
        let table = match name.to_ascii_uppercase().as_str() {
            "LATIN1" => return Self(Decoding::IsoWithin(WINDOWS_1252)),
            "LATIN5" => return Self(Decoding::IsoWithin(WINDOWS_1254)),
            "LATIN2" => ISO_8859_2,
            "LATIN3" => ISO_8859_3,
            "LATIN4" => ISO_8859_4,
            "LATIN6" => ISO_8859_10,
            "LATIN7" => ISO_8859_13,
            "LATIN8" => ISO_8859_14,
            "LATIN9" => ISO_8859_15,
            "LATIN10" => ISO_8859_16,
            "ISO_8859_5" => ISO_8859_5,
            "ISO_8859_6" => ISO_8859_6,
            "ISO_8859_7" => ISO_8859_7,
            "ISO_8859_8" => ISO_8859_8,
            "EUC_JP" | "EUC_JIS_2004" => EUC_JP,
            "EUC_CN" => GBK,
            "EUC_KR" => EUC_KR,
            "KOI8R" => KOI8_R,
            "KOI8U" => KOI8_U,
            "WIN866" => IBM866,
            "WIN874" => WINDOWS_874,
            "WIN1250" => WINDOWS_1250,
            "WIN1251" => WINDOWS_1251,
            "WIN1252" => WINDOWS_1252,
            "WIN1253" => WINDOWS_1253,
            "WIN1254" => WINDOWS_1254,
            "WIN1255" => WINDOWS_1255,
            "WIN1256" => WINDOWS_1256,
            "WIN1257" => WINDOWS_1257,
            "WIN1258" => WINDOWS_1258,
            _ => return Self::default(),
        };
        Self(Decoding::Table(table))
    }

    /// Valid UTF-8 stays as it is, and anything else is read in this charset. NUL, and bytes that
    /// mean nothing in the charset, become `\xNN`.
    pub fn decode(self, bytes: &[u8]) -> Cow<'_, str> {
        match str::from_utf8(bytes) {
            Ok(text) if !bytes.contains(&0) => Cow::Borrowed(text),
            _ => {
                let mut text = String::with_capacity(bytes.len());
                self.decode_into(bytes, &mut text);
                Cow::Owned(text)
            }
        }
    }

    /// Appends what [`Self::decode`] returns.
    pub fn decode_into(self, bytes: &[u8], out: &mut String) {
        match (str::from_utf8(bytes), self.0) {
            (Ok(text), _) => push_text(text, out),
            (_, Decoding::Utf8) => push_utf8(bytes, out),
            (_, Decoding::Table(table)) => push_decoded(table, bytes, out),
            (_, Decoding::IsoWithin(table)) => {
                let is_control = |byte: &u8| (0x80..0xA0).contains(byte);
                for run in bytes.chunk_by(|a, b| is_control(a) == is_control(b)) {
                    if run.iter().any(is_control) {
                        out.extend(run.iter().copied().map(char::from));
                    } else {
                        push_decoded(table, run, out);
                    }
                }
            }
        }
    }
}

fn push_text(text: &str, out: &mut String) {
    if !text.bytes().any(|byte| byte == 0) {
        return out.push_str(text);
    }
    for character in text.chars() {
        match character {
            '\0' => push_escaped(&[0], out),
            _ => out.push(character),
        }
    }
}

fn push_escaped(bytes: &[u8], out: &mut String) {
    for byte in bytes {
        // Writing to a string cannot fail.
        let _ = write!(out, "\\x{byte:02x}");
    }
}

fn push_utf8(bytes: &[u8], out: &mut String) {
    for chunk in bytes.utf8_chunks() {
        push_text(chunk.valid(), out);
        push_escaped(chunk.invalid(), out);
    }
}

fn push_decoded(table: &'static Encoding, mut bytes: &[u8], out: &mut String) {
    let mut buffer = [0; 256];
    let mut decoder = table.new_decoder_without_bom_handling();
    let mut position = 0;
    loop {
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(&bytes[position..], &mut buffer, true);
        push_utf8(&buffer[..written], out);
        position += read;
        match result {
            DecoderResult::InputEmpty => return,
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(length, read_beyond) => {
                let end = position.saturating_sub(read_beyond.into());
                push_escaped(&bytes[end.saturating_sub(length.into())..end], out);
                // A new decoder holds none of the bytes that were read beyond the bad ones.
                decoder = table.new_decoder_without_bom_handling();
                (bytes, position) = (&bytes[end..], 0);
            }
        }
    }
}
