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

use aya::maps::MapData;
use bytemuck::Pod;
use memmap2::{MmapOptions, MmapRaw};

use crate::wire::layout::{mimd_acked, mimd_ends, mimd_slot};

const WORDS: usize = 8;
const TOKEN_WORD: usize = offset_of!(mimd_ends, token) / 8;

/// A map value of one cache line that begins with a `mimd_ends`.
pub(super) trait FlowEntry: Pod {}
impl FlowEntry for mimd_slot {}
impl FlowEntry for mimd_acked {}
const _: () = assert!(size_of::<mimd_slot>() == 8 * WORDS && offset_of!(mimd_slot, ends) == 0);
const _: () = assert!(size_of::<mimd_acked>() == 8 * WORDS && offset_of!(mimd_acked, ends) == 0);

pub(super) struct SharedArray<T> {
    memory: MmapRaw,
    entries: PhantomData<T>,
}

impl<T: FlowEntry> SharedArray<T> {
    pub(super) fn map(map: &MapData, len: usize) -> io::Result<Self> {
        let memory = MmapOptions::new().len(len * size_of::<T>()).map_raw(&map.fd().as_fd())?;
        Ok(Self { memory, entries: PhantomData })
    }

    fn entries(&self) -> &[[AtomicU64; WORDS]] {
        let len = self.memory.len() / size_of::<T>();
        // SAFETY: the mapping is page-aligned, holds `len` entries and lives as long as `self`. The
        // kernel writes to it at any time, which is why it is only ever seen as atomics.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), len) }
    }

    /// Each aligned word is read whole; two words may be from different moments.
    pub(super) fn read(&self, index: usize) -> T {
        bytemuck::cast(self.entries()[index].each_ref().map(|word| word.load(Acquire)))
    }

    /// The token goes first and comes back last, so the program never matches half an entry.
    pub(super) fn write(&self, index: usize, entry: T) {
        let (shared, words) = (&self.entries()[index], bytemuck::cast::<T, [u64; WORDS]>(entry));
        shared[TOKEN_WORD].store(0, Release);
        for word in (0..WORDS).filter(|&word| word != TOKEN_WORD).chain([TOKEN_WORD]) {
            shared[word].store(words[word], Release);
        }
    }
}
