//! Socket options that no crate of ours names.
#![allow(unsafe_code)]

use std::{io, os::fd::RawFd};

use libc::c_int;

pub fn set(fd: RawFd, level: c_int, option: c_int, value: c_int) -> io::Result<()> {
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the kernel reads at most `len` bytes, which are those of `value`.
    match unsafe { libc::setsockopt(fd, level, option, (&raw const value).cast(), len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The first `N` words of an option's value.
pub fn get<const N: usize>(fd: RawFd, level: c_int, option: c_int) -> io::Result<[u32; N]> {
    let mut words = [0; N];
    let mut len = size_of_val(&words) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, and any bytes make valid words.
    match unsafe { libc::getsockopt(fd, level, option, words.as_mut_ptr().cast(), &mut len) } {
        0 => Ok(words),
        _ => Err(io::Error::last_os_error()),
    }
}
