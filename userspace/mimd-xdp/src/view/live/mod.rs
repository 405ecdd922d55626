//! The live view: a thread that owns the terminal while the load runs.

mod keys;
mod screen;

use std::{
    env,
    io::{self, IsTerminal},
    mem::ManuallyDrop,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use keys::{Key, Keyboard};
use nix::unistd::{getpgrp, tcgetpgrp};
use ratatui::{
    DefaultTerminal,
    crossterm::{cursor::Show, execute},
};
use screen::Screen;

use crate::{cores, sender::LiveCounts, signals::Signals};

const UPDATE: Duration = Duration::from_millis(500);
/// How soon the view notices a new size, or that the run is over.
const WAKE: Duration = Duration::from_millis(100);

/// The view ends when this is dropped.
pub(super) struct Live {
    done: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

/// Puts the terminal back when it is dropped, by a panic too.
struct Restore;

impl Drop for Restore {
    fn drop(&mut self) {
        // A terminal that has gone cannot be told anything.
        let _ = (ratatui::try_restore(), execute!(io::stdout(), Show));
    }
}

impl Live {
    /// A job in the background would be stopped for changing the terminal's mode.
    pub(super) fn is_possible() -> bool {
        io::stdout().is_terminal()
            && tcgetpgrp(io::stdout()) == Ok(getpgrp())
            && env::var_os("TERM").is_some_and(|term| !term.is_empty() && term != "dumb")
    }

    pub(super) fn start(counts: LiveCounts, heading: String, signals: Signals) -> io::Result<Self> {
        let (keyboard, restore) = (Keyboard::open()?, Restore);
        let (terminal, done) = (ratatui::try_init()?, Arc::new(AtomicBool::new(false)));
        let ended = done.clone();
        let thread = thread::Builder::new().name("live".into()).spawn(move || {
            let _restore = restore;
            // Its own drop reports a terminal that has hung up to that terminal, and so panics.
            let mut terminal = ManuallyDrop::new(terminal);
            cores::avoid(&counts.cores);
            if let Err(error) =
                show(&mut terminal, Screen::new(counts, heading), &keyboard, &ended, &signals)
            {
                log::debug!("the live view ended: {error}");
            }
        })?;
        Ok(Self { done, thread: Some(thread) })
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.done.store(true, Relaxed);
        // A panic there has been printed, and must not cost the result.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn show(
    terminal: &mut DefaultTerminal,
    mut screen: Screen,
    keyboard: &Keyboard,
    done: &AtomicBool,
    signals: &Signals,
) -> io::Result<()> {
    let (mut updated, mut drawn) = (Instant::now(), None);
    while !done.load(Relaxed) {
        let size = Some(terminal.size()?);
        if std::mem::replace(&mut drawn, size) != size {
            terminal.draw(|frame| screen.draw(frame))?;
        }
        for key in keyboard.keys(WAKE)? {
            match key {
                Key::Quit => signals.interrupt(),
                key => screen.press(key),
            }
            drawn = None;
        }
        if updated.elapsed() >= UPDATE {
            screen.update();
            (updated, drawn) = (Instant::now(), None);
        }
    }
    Ok(())
}
