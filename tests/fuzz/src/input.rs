//! The fields of a fuzzer's input. Any bytes will do: what lies past their end reads as zeros.

/// A [number](Reader::number) that begins with this byte has eight more.
const WIDE: u8 = 0xff;
/// One that begins with this byte is near a power of two, where most limits are.
const NEAR_POWER: u8 = 0xfe;

pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len.min(self.0.len())).expect("the length was cut to fit")
    }

    pub(crate) fn array<const N: usize>(&mut self) -> [u8; N] {
        let (mut array, bytes) = ([0; N], self.take(N));
        array[..bytes.len()].copy_from_slice(bytes);
        array
    }

    pub(crate) fn byte(&mut self) -> u8 {
        self.array::<1>()[0]
    }

    /// The bits of one byte, lowest first.
    pub(crate) fn flags<const N: usize>(&mut self) -> [bool; N] {
        let byte = self.byte();
        std::array::from_fn(|bit| byte >> bit & 1 == 1)
    }

    /// Small numbers take one byte, so that few mutations are spent on high bits.
    pub(crate) fn number(&mut self) -> u64 {
        match self.byte() {
            WIDE => u64::from_le_bytes(self.array()),
            NEAR_POWER => {
                let power = 1u64.unbounded_shl(u32::from(self.byte() % 65));
                power.wrapping_add_signed(self.byte().cast_signed().into())
            }
            small => small.into(),
        }
    }

    /// A length, and that many bytes.
    pub(crate) fn bytes(&mut self) -> &'a [u8] {
        let len = self.number();
        self.take(len as usize)
    }
}

/// Builds a seed, with the inverse of each method of [`Reader`].
#[derive(Default)]
pub(crate) struct Writer(pub(crate) Vec<u8>);

impl Writer {
    pub(crate) fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend(bytes);
        self
    }

    pub(crate) fn byte(&mut self, byte: u8) -> &mut Self {
        self.put(&[byte])
    }

    pub(crate) fn flags(&mut self, flags: &[bool]) -> &mut Self {
        self.byte(flags.iter().rev().fold(0, |byte, &flag| byte << 1 | u8::from(flag)))
    }

    pub(crate) fn number(&mut self, number: u64) -> &mut Self {
        match u8::try_from(number) {
            Ok(small) if small < NEAR_POWER => self.byte(small),
            _ => self.byte(WIDE).put(&number.to_le_bytes()),
        }
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).put(bytes)
    }
}
