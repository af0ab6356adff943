//! A value that others can wait on. Unlike tokio's `watch`, it wakes them in a fixed order, which a
//! simulation can replay.

use std::sync::Arc;

use tokio::sync::{Notify, watch};

pub(crate) struct Sender<T> {
    value: watch::Sender<T>,
    /// Dropped after the value's sender, so that those it wakes find the channel closed.
    notifier: Notifier,
}

#[derive(Clone, Default)]
struct Notifier(Arc<Notify>);

impl Drop for Notifier {
    fn drop(&mut self) {
        self.0.notify_waiters();
    }
}

pub(crate) struct Receiver<T> {
    value: watch::Receiver<T>,
    notifier: Arc<Notify>,
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { value: self.value.clone(), notifier: self.notifier.clone() }
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Self { value: self.value.clone(), notifier: Arc::clone(&self.notifier) }
    }
}

impl<T> Sender<T> {
    pub fn new(value: T) -> Self {
        Self { value: watch::Sender::new(value), notifier: Notifier::default() }
    }

    pub fn borrow(&self) -> watch::Ref<'_, T> {
        self.value.borrow()
    }

    pub fn is_watched(&self) -> bool {
        !self.value.is_closed()
    }

    /// `change` says whether it changed anything.
    pub fn modify(&self, change: impl FnOnce(&mut T) -> bool) -> bool {
        let changed = self.value.send_if_modified(change);
        if changed {
            self.notifier.0.notify_waiters();
        }
        changed
    }

    pub fn set(&self, value: T)
    where
        T: PartialEq,
    {
        self.modify(|known| std::mem::replace(known, value) != *known);
    }

    pub fn subscribe(&self) -> Receiver<T> {
        Receiver { value: self.value.subscribe(), notifier: Arc::clone(&self.notifier.0) }
    }

    pub async fn wait_for(&self, condition: impl Fn(&T) -> bool) {
        let mut receiver = self.subscribe();
        while !condition(&receiver.borrow()) && receiver.changed().await {}
    }
}

impl<T> Receiver<T> {
    pub fn borrow(&self) -> watch::Ref<'_, T> {
        self.value.borrow()
    }

    pub fn borrow_and_update(&mut self) -> watch::Ref<'_, T> {
        self.value.borrow_and_update()
    }

    /// Waits for a value that has not been seen. False if none can come any more.
    pub async fn changed(&mut self) -> bool {
        loop {
            let notified = self.notifier.notified();
            let closed = self.value.has_changed().is_err();
            let changed = self.value.borrow_and_update().has_changed();
            if changed || closed {
                return changed;
            }
            notified.await;
        }
    }
}
