use std::fmt;

/// An ordered list of names and values, in which a name may repeat.
///
/// ```
/// let mut pairs: weir::Pairs = [("role", "reader"), ("site", "oslo")].into_iter().collect();
/// pairs.set("role", "writer");
/// assert_eq!(pairs.get("role"), Some("writer"));
/// assert_eq!(pairs.iter().count(), 2);
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Pairs(pub(crate) Vec<u8>); // in the ABI's encoding

impl Pairs {
    /// An empty list.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// Whether there are no pairs.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The names and values, in order.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let mut rest = self.0.as_slice();
        std::iter::from_fn(move || Some((take(&mut rest)?, take(&mut rest)?)))
    }

    /// The first value of a name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|pair| pair.0 == name).map(|pair| pair.1)
    }

    /// Appends a pair.
    pub fn add(&mut self, name: &str, value: &str) {
        for text in [name, value] {
            self.0.extend((text.len() as u32).to_le_bytes());
            self.0.extend(text.as_bytes());
        }
    }

    /// Removes every value of a name.
    pub fn remove(&mut self, name: &str) {
        *self = self.iter().filter(|pair| pair.0 != name).collect();
    }

    /// Replaces all the values of a name with `value`.
    pub fn set(&mut self, name: &str, value: &str) {
        self.remove(name);
        self.add(name, value);
    }
}

fn take<'a>(rest: &mut &'a [u8]) -> Option<&'a str> {
    let length = u32::from_le_bytes(rest.get(..4)?.try_into().ok()?) as usize;
    let text = rest[4..].get(..length)?;
    *rest = &rest[4 + length..];
    std::str::from_utf8(text).ok()
}

impl<N: AsRef<str>, V: AsRef<str>> FromIterator<(N, V)> for Pairs {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(iter: I) -> Self {
        let mut pairs = Self::new();
        for (name, value) in iter {
            pairs.add(name.as_ref(), value.as_ref());
        }
        pairs
    }
}

impl fmt::Debug for Pairs {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
