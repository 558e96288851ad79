//! Every history file is a series of frames, each with its own version and checksum. So damage loses
//! only the frames that it touches.
//!
//! A frame is the marker, the version (one byte), the payload's length and checksum (four bytes each,
//! little-endian), and the payload.

use memchr::memmem;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// No UTF-8 text has the byte 0xFF, so a user's text cannot pass for a frame.
const MARKER: &[u8; 3] = b"\xFFTC";
/// Later releases must go on reading this version. A frame of an unknown version is skipped.
const VERSION: u8 = 1;
const HEADER_BYTES: usize = MARKER.len() + 9;

pub fn frame(payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_le_bytes();
    [MARKER, &[VERSION][..], &length, &checksum(payload).to_le_bytes(), payload].concat()
}

/// The payloads of the intact frames in a file.
pub fn payloads(mut file: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        loop {
            if let Some(payload) = first_payload(file) {
                file = &file[HEADER_BYTES + payload.len()..];
                return Some(payload);
            }
            file = &file[1 + memmem::find(file.get(1..)?, MARKER)?..];
        }
    })
}

fn first_payload(file: &[u8]) -> Option<&[u8]> {
    let rest = file.strip_prefix(MARKER)?.strip_prefix(&[VERSION])?;
    let (length, rest) = rest.split_first_chunk()?;
    let (expected, rest) = rest.split_first_chunk()?;
    let payload = rest.get(..u32::from_le_bytes(*length) as usize)?;
    (checksum(payload) == u32::from_le_bytes(*expected)).then_some(payload)
}

fn checksum(payload: &[u8]) -> u32 {
    xxh3_64_with_seed(payload, VERSION.into()) as u32
}
