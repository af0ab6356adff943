//! Holds the features of the dependencies steady until the other crates use them all.
