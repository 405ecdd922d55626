//! A BPF array that is mapped into our memory, so that reading it takes no system call.
#![allow(unsafe_code)]

use std::{
    io,
    marker::PhantomData,
    mem::offset_of,
    os::fd::AsFd,
    sync::atomic::{
        AtomicU64,
        Ordering::{Acquire, Release},
    },
};

use aya::{Ebpf, maps::Map};
use bytemuck::Pod;
use memmap2::{MmapOptions, MmapRaw};

use crate::wire::layout::{mimd_acked, mimd_arrived, mimd_ends, mimd_slot};

const CACHE_LINE: usize = 64;
const TOKEN_WORD: usize = offset_of!(mimd_ends, token) / 8;

/// A map value of whole cache lines that begins with a `mimd_ends`.
pub trait FlowEntry: Pod {}
impl FlowEntry for mimd_slot {}
impl FlowEntry for mimd_acked {}
impl FlowEntry for mimd_arrived {}
const _: () = assert!(size_of::<mimd_slot>() == CACHE_LINE && offset_of!(mimd_slot, ends) == 0);
const _: () = assert!(size_of::<mimd_acked>() == CACHE_LINE && offset_of!(mimd_acked, ends) == 0);
const _: () =
    assert!(size_of::<mimd_arrived>() == 2 * CACHE_LINE && offset_of!(mimd_arrived, ends) == 0);

pub struct SharedArray<T> {
    memory: MmapRaw,
    entries: PhantomData<T>,
}

impl<T: FlowEntry> SharedArray<T> {
    /// The array of `ebpf` that is called `name`.
    pub(super) fn map(ebpf: &Ebpf, name: &str, len: usize) -> io::Result<Self> {
        let Some(Map::Array(map)) = ebpf.map(name) else {
            return Err(io::ErrorKind::NotFound.into());
        };
        let memory = MmapOptions::new().len(len * size_of::<T>()).map_raw(&map.fd().as_fd())?;
        Ok(Self { memory, entries: PhantomData })
    }

    fn words(&self, index: usize) -> &[AtomicU64] {
        let (len, each) = (self.memory.len() / 8, size_of::<T>() / 8);
        // SAFETY: the mapping is page-aligned, holds `len` words and lives as long as `self`. The
        // kernel writes to it at any time, which is why it is only ever seen as atomics.
        let all: &[AtomicU64] =
            unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), len) };
        &all[index * each..][..each]
    }

    /// Each aligned word is read whole; two words may be from different moments.
    pub(super) fn read(&self, index: usize) -> T {
        let mut entry = T::zeroed();
        let (bytes, _) = bytemuck::bytes_of_mut(&mut entry).as_chunks_mut();
        for (bytes, word) in bytes.iter_mut().zip(self.words(index)) {
            *bytes = word.load(Acquire).to_ne_bytes();
        }
        entry
    }

    /// The token goes first and comes back last, so the program never matches half an entry.
    pub(super) fn write(&self, index: usize, entry: T) {
        let (shared, (words, _)) = (self.words(index), bytemuck::bytes_of(&entry).as_chunks());
        shared[TOKEN_WORD].store(0, Release);
        for word in (0..words.len()).filter(|&word| word != TOKEN_WORD).chain([TOKEN_WORD]) {
            shared[word].store(u64::from_ne_bytes(words[word]), Release);
        }
    }
}
