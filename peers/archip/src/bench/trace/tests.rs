use std::ops::Range;

use super::{Trace, table};

const PLAIN: &str = "time,op,size,lbn\n1,2a,512000,1500\n2,28,4096,3\n";
const ROWS: [(Range<u64>, bool); 2] = [(768_000..1_280_000, true), (1536..5632, false)];

fn parse(bytes: &[u8]) -> Result<Trace, String> {
    Trace::parse(&table::decode(bytes), 4 << 20).map_err(|error| format!("{error:#}"))
}

#[test]
fn every_layout_reads_the_same() {
    for text in [
        PLAIN,
        "\u{feff}op,size,lbn\r\n2a,512000,1500\r\n28,4096,3",
        "op,size,lbn\r2a,512000,1500\r28,4096,3\r",
        "sep=;\nMy trace;;\n\nLBN;Size (bytes);OP;\n1.500;512.000;2A;\n;;;\n3;4.096;28;\n",
        "\"op\",\"size\",\"lbn\",\"note\"\n\"2a\",\"512,000\",\"1,500\",\"a\nb\"\n28,\"4,096\",3,\n",
        "Type\tOffset\tLength\nWrite\t768000\t512000\nflush\t\t\n# a note\nRead\t1536\t4096\n",
        "op, size, lbn\n0x2a, 512000.000, 1500.0\nop, size, lbn\n28.0, 4096.000, =\"3\"\n",
        "```\ntime,op,size,lbn\n1,2a,512000,1500\n2,28,4096,3\nTotal,,516096,\n```\n",
        "rw   sector  sectors\nW    1500    1000\nR    3       8\n",
    ] {
        assert_eq!(parse(text.as_bytes()).expect(text).rows, ROWS, "{text}");
    }
}

#[test]
fn every_encoding_reads_the_same() {
    for text in [PLAIN.to_owned(), format!("\u{feff}{PLAIN}")] {
        let encodings: [Vec<u8>; _] = [
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            b"op;size;lbn;dur\xe9e\n2a;512\xa0000;1\xa0500\n28;4\xa0096;3\n".to_vec(),
        ];
        for bytes in encodings {
            assert_eq!(parse(&bytes).unwrap().rows, ROWS);
        }
    }
}

#[test]
fn errors_name_the_line_and_the_cause() {
    for (text, expected) in [
        ("", "there is no header"),
        ("28,512,0\n", "there is no header"),
        ("\nop,size\n28,512\n", "line 2: the header has no column lbn or offset"),
        ("op,size,lbn,Size\n", "line 1: two columns are called size"),
        ("op,size,lbn\n", "no read or write follows"),
        ("op,size,lbn\r\n\r\n28,512,0\r\n\r\nzz,512,0\r\n", "line 5: \"zz\" is no operation"),
        ("op,size,lbn\n28,512\n", "line 2: lbn is missing"),
        ("op,size,lbn\n28,-512,0\n", "line 2: size \"-512\" is not"),
        ("op,size,lbn\n28,512,4.29E+07\n", "line 2: lbn \"4.29E+07\" is not"),
        ("op,size,lbn\n28,512.000,0\n", "line 2: size 512.000 may be 512 or 512000"),
        ("op,size,lbn\n28,512,1,500\n", "line 2: 4 cells stand under 3 headings"),
        ("op,size,offset\n28,512,7\n", "line 2: offset 7 is not a multiple of 512"),
        ("op,size,lbn\n28,512,18446744073709551615\n", "is beyond any disk"),
        ("op,size,lbn\n28,2147483648,0\n", "line 2: a request of 2147483648 bytes"),
    ] {
        let error = parse(text.as_bytes()).err().expect(text);
        assert!(error.contains(expected), "{text:?} gave {error:?}");
    }
}

#[test]
fn gaps_shrink_and_neighbours_stay() {
    let text = "op,size,offset\nr,1024,1099511627264\nw,512,8704\nr,512,1099511631872\n";
    let trace = Trace::parse(text, 4096).unwrap();
    assert_eq!(trace.rows, [(11_776..12_800, false), (512..1024, true), (16_384..16_896, false)]);
    assert_eq!(trace.space.objects(), 5);
}
