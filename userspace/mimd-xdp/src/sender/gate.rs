//! Has the two directions of a run begin each step's load together.

use crossbeam_channel::{Receiver, Sender};

/// One direction's side of a meeting with the other, at which they swap a `T`.
pub struct Gate<T = ()> {
    to_other: Sender<T>,
    from_other: Receiver<T>,
}

impl<T> Gate<T> {
    pub fn pair() -> [Self; 2] {
        let [(to_first, for_first), (to_second, for_second)] =
            [(); 2].map(|()| crossbeam_channel::unbounded());
        [
            Self { to_other: to_second, from_other: for_first },
            Self { to_other: to_first, from_other: for_second },
        ]
    }

    /// Waits until the other side is here too. Returns `None` if that has ended.
    pub fn pass(&self, own: T) -> Option<T> {
        self.to_other.send(own).ok()?;
        self.from_other.recv().ok()
    }
}
