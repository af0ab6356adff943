//! A table with a place for every server, which grows as servers are added.

use parking_lot::Mutex;
use quorate_model::ServerId;

pub struct ByServer<T> {
    places: boxcar::Vec<T>,
    growing: Mutex<()>,
    make: Box<dyn Fn() -> T + Send + Sync>,
}

impl<T> ByServer<T> {
    pub fn new(make: impl Fn() -> T + Send + Sync + 'static) -> Self {
        Self { places: boxcar::Vec::new(), growing: Mutex::new(()), make: Box::new(make) }
    }
}

impl<T: Default + 'static> Default for ByServer<T> {
    fn default() -> Self {
        Self::new(T::default)
    }
}

impl<T> std::ops::Index<ServerId> for ByServer<T> {
    type Output = T;

    fn index(&self, server: ServerId) -> &T {
        self.places.get(server.index()).unwrap_or_else(|| {
            let _growing = self.growing.lock();
            while self.places.count() <= server.index() {
                self.places.push((self.make)());
            }
            &self.places[server.index()]
        })
    }
}
