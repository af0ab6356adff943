//! The command that runs under a lock. It must not outlast `kvctl`.

use std::ffi::OsString;
use std::process::ExitStatus;

use tokio::process::{Child, Command};

use crate::failure::{Failure, Result};

/// Dropping it kills the command, and whatever that has left running in its process group.
pub struct Job {
    child: Child,
    #[cfg(unix)]
    group: unix::Group,
}

impl Job {
    pub fn start(words: &[OsString], token: u64) -> Result<Self> {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env("QUORATE_LOCK_TOKEN", token.to_string()).kill_on_drop(true);
        #[cfg(unix)]
        let is_apart = unix::set_apart(&mut command);
        let child = command.spawn().map_err(|why| {
            Failure::bad_input(format!("{} can't be run: {why}", words[0].display()))
        })?;
        Ok(Self {
            #[cfg(unix)]
            group: unix::Group::of(&child, is_apart),
            child,
        })
    }

    /// Gives its exit code, as a shell would.
    pub async fn wait(&mut self) -> Result<i32> {
        let status =
            self.child.wait().await.map_err(|why| Failure::of_file("the command", &why))?;
        Ok(status.code().unwrap_or_else(|| 128 + fatal_signal(status)))
    }

    /// Asks it to stop.
    pub fn terminate(&mut self) {
        #[cfg(unix)]
        self.group.signal(rustix::process::Signal::TERM);
        #[cfg(not(unix))]
        self.child.start_kill().ok();
    }
}

#[cfg(unix)]
fn fatal_signal(status: ExitStatus) -> i32 {
    std::os::unix::process::ExitStatusExt::signal(&status).unwrap_or_default()
}

#[cfg(not(unix))]
fn fatal_signal(_: ExitStatus) -> i32 {
    0
}

#[cfg(unix)]
mod unix {
    use std::io::{self, IsTerminal};
    use std::process::Stdio;

    use rustix::process::{Pid, Signal, kill_process, kill_process_group};
    use tokio::process::{Child, Command};
    use tokio::signal::unix::{SignalKind, signal};

    use crate::output::warn;

    /// Gives the command a process group of its own, unless it needs this one to read from a terminal.
    pub fn set_apart(command: &mut Command) -> bool {
        let is_apart = !io::stdin().is_terminal();
        if is_apart {
            command.process_group(0);
            // Ctrl-Z would stop only the renewals. The handler outlasts what it returns.
            signal(SignalKind::from_raw(Signal::TSTP.as_raw())).ok();
        }
        is_apart
    }

    pub struct Group {
        leader: Option<Pid>,
        is_apart: bool,
        /// Its input ends when `kvctl` is killed, and it then kills the command.
        _guard: Option<Child>,
    }

    impl Group {
        pub fn of(child: &Child, is_apart: bool) -> Self {
            let id = child.id().unwrap_or_default();
            let mut guard = Command::new("sh");
            guard.args([
                "-c",
                &format!("read -r _; kill -s KILL -- {}{id}", if is_apart { "-" } else { "" }),
            ]);
            guard
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .process_group(0)
                .kill_on_drop(true);
            let leader = Pid::from_raw(id as i32);
            let unguarded = |why| {
                warn(format!(
                    "the command would outlast a kvctl that is killed, since sh can't be run: {why}"
                ))
            };
            Self {
                leader,
                is_apart,
                _guard: leader.and_then(|_| guard.spawn().map_err(unguarded).ok()),
            }
        }

        pub fn signal(&self, signal: Signal) {
            let send = if self.is_apart { kill_process_group } else { kill_process };
            self.leader.map(|leader| send(leader, signal));
        }
    }

    impl Drop for Group {
        fn drop(&mut self) {
            if self.is_apart {
                self.signal(Signal::KILL);
            }
        }
    }
}
