//! The log, which never makes its caller wait.
//!
//! Lines go into a bounded queue, and one thread writes them to stderr. What doesn't fit is dropped
//! and counted. tracing-appender's queue is bounded in lines, not bytes, and can't say that it is stuck.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::collections::VecDeque;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::panic::PanicHookInfo;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use parking_lot::{Condvar, Mutex};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use crate::Error;

const QUEUE_BYTES: usize = 1 << 20;
/// The log counts as blocked once one line has taken this long.
const BLOCKED_AFTER: Duration = Duration::from_secs(1);
const EXIT_PATIENCE: Duration = Duration::from_secs(2);
/// An abort may follow a panic, and would lose its message.
const PANIC_PATIENCE: Duration = Duration::from_millis(100);
const NONBLOCKING_POLL: Duration = Duration::from_millis(10);

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    started: false,
    lines: VecDeque::new(),
    bytes: 0,
    overflowing: false,
    writing_since: None,
    error: None,
    dropped: 0,
    reported: 0,
});
static QUEUED: Condvar = Condvar::new();
static WRITTEN: Condvar = Condvar::new();

struct Queue {
    started: bool,
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    /// It then takes nothing until it is half empty, so that the log has one gap and not many.
    overflowing: bool,
    writing_since: Option<Instant>,
    /// Of the last write.
    error: Option<io::Error>,
    dropped: u64,
    /// How many of the dropped lines the log has told of.
    reported: u64,
}

impl Queue {
    fn blocked_for(&self) -> Option<Duration> {
        self.writing_since.map(|since| since.elapsed()).filter(|&time| time >= BLOCKED_AFTER)
    }

    /// Notes how a write ended, and gives the number of dropped lines that can be told of now.
    fn finish_write(&mut self, result: io::Result<()>) -> u64 {
        self.error = result.err();
        self.dropped += u64::from(self.error.is_some());
        self.overflowing &= self.bytes > QUEUE_BYTES / 2;
        if self.overflowing || self.error.is_some() {
            return 0;
        }
        self.dropped - std::mem::replace(&mut self.reported, self.dropped)
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Waits a little for the last lines when it is dropped, by a return or by a panic.
pub struct FlushAtExit;

impl Drop for FlushAtExit {
    fn drop(&mut self) {
        flush(EXIT_PATIENCE);
    }
}

/// `asked` is the value of `--log`, which overrides the `default` level.
pub fn start_log(asked: &str, default: &str, format: Format) -> Result<(), Error> {
    let asked = asked.trim();
    // A misspelt level would be taken for a module's name.
    let is_stray = |word: &&str| !word.contains(['=', '[']) && word.parse::<LevelFilter>().is_err();
    if let Some(word) = asked.split(',').find(is_stray) {
        return Err(Error::Refused(format!(
            "--log: {word:?} is not a level; give off, error, warn, info, debug or trace, or MODULE=LEVEL"
        )));
    }
    // The libraries' own progress messages say nothing that an operator can use. A gap is told of
    // at any level.
    let own = module_path!();
    let filter = format!("lsm_tree=error,openraft=off,h2=warn,{own}=warn,{default},{asked}");
    let filter =
        EnvFilter::try_new(filter).map_err(|error| Error::Refused(format!("--log: {error}")))?;

    std::thread::Builder::new()
        .name("log".into())
        .spawn(write_queued)
        .map_err(|error| Error::Broken(format!("the log can't start: {error}")))?;
    QUEUE.lock().started = true;
    std::panic::set_hook(Box::new(log_panic));

    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(|| Enqueue)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        Format::Text => log.with_ansi(io::stderr().is_terminal()).init(),
        Format::Json => log.json().init(),
    }
    Ok(())
}

/// Writes a line to stderr as it is. Once the log has started, that is by way of its queue.
pub fn print(line: &str) {
    let line = format!("{line}\n").into_bytes();
    if QUEUE.lock().started {
        enqueue(line);
    } else {
        io::stderr().write_all(&line).ok();
    }
}

/// Why the log does not flow, while it doesn't.
pub fn problem() -> Option<String> {
    let queue = QUEUE.lock();
    let cause = match (queue.blocked_for(), &queue.error) {
        (Some(time), _) => format!("is blocked: stderr has taken nothing for {} s", time.as_secs()),
        (None, Some(error)) => format!("can't be written to stderr: {error}"),
        (None, None) if queue.overflowing => "is written faster than stderr takes it".into(),
        (None, None) => return None,
    };
    Some(match queue.dropped - queue.reported {
        0 => format!("its log {cause}"),
        dropped => format!("its log {cause}; lines dropped: {dropped}"),
    })
}

/// Since the start.
pub fn dropped_lines() -> u64 {
    QUEUE.lock().dropped
}

/// The formatter gives it each line whole.
struct Enqueue;

impl Write for Enqueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        enqueue(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn enqueue(line: Vec<u8>) {
    let mut queue = QUEUE.lock();
    queue.overflowing |= queue.bytes >= QUEUE_BYTES;
    if queue.overflowing {
        queue.dropped += 1;
    } else {
        queue.bytes += line.len();
        queue.lines.push_back(line);
        QUEUED.notify_one();
    }
}

fn write_queued() {
    loop {
        let mut queue = QUEUE.lock();
        queue.writing_since = None;
        WRITTEN.notify_all();
        QUEUED.wait_while(&mut queue, |queue| queue.lines.is_empty());
        let line = queue.lines.pop_front().unwrap_or_default();
        queue.bytes -= line.len();
        queue.writing_since = Some(Instant::now());
        drop(queue);

        let result = write_line(&line);
        let dropped = QUEUE.lock().finish_write(result);
        if dropped > 0 {
            tracing::warn!(dropped, "lines of the log were dropped, as stderr did not take them");
        }
    }
}

fn write_line(mut line: &[u8]) -> io::Result<()> {
    while !line.is_empty() {
        match io::stderr().write(line) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => line = &line[written..],
            // Whoever shares the pipe may have made it non-blocking.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                std::thread::sleep(NONBLOCKING_POLL);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Waits for what is queued, unless the log is known to be blocked.
fn flush(patience: Duration) {
    let is_flowing = |queue: &mut Queue| {
        (queue.writing_since.is_some() || !queue.lines.is_empty()) && queue.blocked_for().is_none()
    };
    WRITTEN.wait_while_for(&mut QUEUE.lock(), is_flowing, patience);
}

/// The standard hook writes to stderr itself.
fn log_panic(panic: &PanicHookInfo<'_>) {
    let (thread, backtrace) = (std::thread::current(), Backtrace::capture());
    let message = format!("thread '{}' {panic}", thread.name().unwrap_or("<unnamed>"));
    match backtrace.status() {
        BacktraceStatus::Captured => print(&format!("{message}\n{backtrace}")),
        _ => print(&message),
    }
    flush(PANIC_PATIENCE);
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    const FILLER: &str = "QUORATE_TEST_FILLER_BYTES";

    /// The log and the hook are the process's, so this test runs itself again in another.
    #[test]
    fn a_panic_is_logged_and_does_not_wait_for_a_blocked_log() {
        if let Ok(bytes) = std::env::var(FILLER) {
            start_log("", "info", Format::Text).unwrap();
            print(&"x".repeat(bytes.parse().unwrap()));
            std::thread::spawn(|| panic!("on purpose")).join().unwrap_err();
            return flush(EXIT_PATIENCE);
        }
        let again = |filler_bytes: usize| {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args(["--nocapture", "log::tests::a_panic_is_logged"]);
            command.env(FILLER, filler_bytes.to_string());
            command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap()
        };
        let said = String::from_utf8(again(0).wait_with_output().unwrap().stderr).unwrap();
        assert!(said.contains("panicked at") && said.contains("on purpose"), "{said}");

        let (mut unread, began) = (again(2 * QUEUE_BYTES), Instant::now());
        while unread.try_wait().unwrap().is_none() && began.elapsed() < Duration::from_secs(60) {
            std::thread::sleep(Duration::from_millis(10));
        }
        unread.kill().ok();
        assert!(unread.wait().unwrap().success());
    }
}
