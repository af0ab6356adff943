//! The programs under test, and runs of them that end by themselves.

use std::env;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use futures::future::LocalBoxFuture;
use tokio::io::AsyncWriteExt;

use crate::PATIENCE;

/// A command for `quorate` or `kvctl`, free of the caller's own settings for them.
///
/// It is this build's, or the one in the directory that `QUORATE_TEST_BINARIES` names.
pub fn program(name: &str) -> Command {
    let mut command = Command::new(match env::var_os("QUORATE_TEST_BINARIES") {
        Some(directory) => PathBuf::from(directory).join(name),
        None => built(&format!("{name}-under-test")),
    });
    for (variable, _) in env::vars_os() {
        let text = variable.to_string_lossy();
        if text != "QUORATE_LOG" && (text.starts_with("QUORATE_") || text.starts_with("KVCTL_")) {
            command.env_remove(variable);
        }
    }
    command
}

/// A program of this package.
pub fn built(name: &str) -> PathBuf {
    let own = env::current_exe().unwrap();
    let beside = own.ancestors().skip(1).map(|directory| directory.join(name));
    let mut paths = env::var_os(format!("CARGO_BIN_EXE_{name}")).map(PathBuf::from).into_iter();
    let found = paths.by_ref().chain(beside).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built; run `cargo build -p quorate-tests`"))
}

/// Runs `kvctl`, with no endpoint unless `args` give one. See also [`crate::Server::kvctl`].
pub fn kvctl(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Run {
    Run::new(program("kvctl")).args(args)
}

/// Runs `quorate` to its end.
pub fn quorate(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Run {
    Run::new(program("quorate")).args(args)
}

/// A run of a program. Await it for its [`Output`].
#[must_use]
pub struct Run {
    command: Command,
    stdin: Vec<u8>,
}

impl Run {
    pub fn new(command: Command) -> Self {
        Self { command, stdin: Vec::new() }
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(args);
        self
    }

    pub fn env(mut self, variable: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(variable, value);
        self
    }

    pub fn stdin(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.stdin = bytes.into();
        self
    }

    async fn output(self) -> Output {
        let line = format!("{:?}", self.command.get_args().collect::<Vec<_>>());
        let mut command = tokio::process::Command::from(self.command);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.kill_on_drop(true).spawn().unwrap();
        let mut pipe = child.stdin.take().unwrap();
        // A program that refuses its input need not read all of it.
        let feed = async move { pipe.write_all(&self.stdin).await.ok() };
        let ended = tokio::time::timeout(PATIENCE, child.wait_with_output());
        let output = tokio::join!(feed, ended).1;
        let output = output.unwrap_or_else(|_| panic!("{line} never ended")).unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into());
        let code = output.status.code();
        let code = code.unwrap_or_else(|| panic!("{line} ended by {}: {stderr}", output.status));
        Output { line, code, stdout, stderr }
    }
}

impl IntoFuture for Run {
    type Output = Output;
    type IntoFuture = LocalBoxFuture<'static, Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.output())
    }
}

/// What a program left behind.
#[derive(Debug)]
pub struct Output {
    line: String,
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Asserts that it exited 0.
    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0, "")
    }

    /// Asserts the exit code, and that stderr has `words` in it.
    #[track_caller]
    pub fn exits(self, code: i32, words: &str) -> Self {
        assert!(
            self.code == code && self.stderr.contains(words),
            "{:.500} should exit {code} saying {words:?}, and exited {}:\n{:.2000}{:.2000}",
            self.line,
            self.code,
            self.stdout,
            self.stderr
        );
        self
    }

    /// Each line of stdout, as JSON.
    #[track_caller]
    pub fn json(&self) -> Vec<serde_json::Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).expect(line)).collect()
    }
}
