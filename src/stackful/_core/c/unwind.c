/* Read how to step from one C frame to its caller's, from the tables that exceptions use.

   The system's unwinder gives up at the first frame that has no table, such as one of the JIT's,
   takes microseconds, and trusts what it reads. So guard.c makes the steps itself, and this
   file says how. The format is DWARF's call frame information, as kept in .eh_frame. */

#ifdef __x86_64__
enum { FRAME_POINTER = 6, STACK_POINTER = 7, RETURN_ADDRESS = 16 };
#else
enum { FRAME_POINTER = 29, STACK_POINTER = 31, RETURN_ADDRESS = 30 };
#endif

/* A frame's *top* is where the stack pointer stood before the call that made it. */
typedef struct {
    int from;          /* the register from which the top is found, or 0 if there is no rule */
    int top;           /* the top's offset from that */
    int return_at;     /* the offset from the top at which the return address is kept ... */
    int frame_pointer; /* ... and the caller's frame pointer, or 0 if that has not changed */
    int realigned;     /* the top is stored at its offset, and the caller's frame pointer at 0 */
} Rule;

typedef struct {
    void *text, *data, *function;
} Bases;
extern const uint8_t *_Unwind_Find_FDE(void *address, Bases *bases);

/* Read a number of seven bits a byte. */
static long
read_number(const uint8_t **at, int is_signed)
{
    unsigned long number = 0;
    int shift = 0;
    do {
        number |= (unsigned long)(**at & 0x7f) << shift;
        shift += 7;
    } while (*(*at)++ & 0x80);
    return is_signed && (*at)[-1] & 0x40 && shift < 64 ? number | ~0ul << shift : number;
}

static uint32_t
read_fixed(const uint8_t *at, size_t size)
{
    uint32_t number = 0;
    memcpy(&number, at, size);
    return number;
}

static void
note_saved(Rule *rule, long column, long offset)
{
    if (column == RETURN_ADDRESS)
        rule->return_at = offset;
    if (column == FRAME_POINTER)
        rule->frame_pointer = offset;
}

/* Apply a table's instructions for the first `length` bytes of its function. Return 0 if one of
   them is of a kind that compilers do not use for ordinary frames. */
static int
apply(Rule *rule, const uint8_t *at, const uint8_t *end, long length, long code_unit,
      long data_unit)
{
    Rule first = *rule, remembered[8];
    size_t depth = 0;
    while (at < end && length > 0) {
        int op = *at++;
        long column = op & 0x3f;
        switch (op & 0xc0 ? op & 0xc0 : op) {
        case 0x00: case 0x2d: /* padding, and ARM's signing of the return address */
            break;
        case 0x40: /* advance */
            length -= column * code_unit;
            break;
        case 0x02: case 0x03: case 0x04: /* advance by a number of 1, 2 or 4 bytes */
            length -= read_fixed(at, 1 << (op - 2)) * code_unit;
            at += 1 << (op - 2);
            break;
        case 0x05: case 0x11: case 0x80: /* a register is saved */
            column = op & 0x80 ? column : read_number(&at, 0);
            note_saved(rule, column, read_number(&at, op == 0x11) * data_unit);
            break;
        case 0x06: case 0xc0: /* a register is as at the start */
            column = op & 0xc0 ? column : read_number(&at, 0);
            note_saved(rule, column, column == RETURN_ADDRESS ? first.return_at : 0);
            break;
        case 0x0a: /* remember the rule */
            if (depth == Py_ARRAY_LENGTH(remembered))
                return 0;
            remembered[depth++] = *rule;
            break;
        case 0x0b: /* recall it */
            if (depth == 0)
                return 0;
            *rule = remembered[--depth];
            break;
        case 0x0c: case 0x0d: case 0x0e: /* the top's register and offset, or one of them */
            rule->from = op == 0x0e ? rule->from : read_number(&at, 0);
            rule->top = op == 0x0d ? rule->top : read_number(&at, 0);
            rule->realigned = 0;
            break;
        case 0x0f: case 0x10: /* a formula for the top, or for a register's place */
            column = op == 0x10 ? read_number(&at, 0) : -1;
            long size = read_number(&at, 0);
            const uint8_t *formula = at;
            at += size;
            /* A frame that realigns the stack has only these: frame pointer plus offset. */
            if (*formula++ != 0x70 + FRAME_POINTER || column == RETURN_ADDRESS)
                return 0;
            long offset = read_number(&formula, 1);
            if (column == FRAME_POINTER ? offset != 0 : column < 0 && *formula != 0x06 /* load */)
                return 0;
            if (column < 0)
                *rule = (Rule){FRAME_POINTER, offset, rule->return_at, 0, 1};
            break;
        case 0x2e: /* the size of the arguments */
            read_number(&at, 0);
            break;
        default:
            return 0;
        }
    }
    return 1;
}

static size_t
size_of_pointer(int encoding)
{
    return encoding & 7 ? (size_t)1 << ((encoding & 7) - 1) : sizeof(void *);
}

/* The rule for the frame that will go on at `return_address`. */
static Rule
rule_at(uintptr_t return_address)
{
    Rule none = {0}, rule = {0};
    Bases bases;
    /* A function's own table points back to one that it shares with others, which comes first. */
    const uint8_t *own = _Unwind_Find_FDE((void *)(return_address - 1), &bases);
    const uint8_t *shared = own ? own + 4 - read_fixed(own + 4, 4) : NULL;
    const char *extras = shared ? (const char *)shared + 9 : "";
    if (extras[0] != 'z')
        return none;
    const uint8_t *at = (const uint8_t *)extras + strlen(extras) + 1;
    long code_unit = read_number(&at, 0), data_unit = read_number(&at, 1);
    read_number(&at, 0); /* the return address's column */
    long skipped = read_number(&at, 0);
    size_t pointer = sizeof(void *);
    for (const uint8_t *extra = at; *++extras;)
        if (*extras == 'R')
            pointer = size_of_pointer(*extra++);
        else if (*extras == 'P' || *extras == 'L')
            extra += 1 + (*extras == 'P' ? size_of_pointer(*extra) : 0);
    if (!apply(&rule, at + skipped, shared + 4 + read_fixed(shared, 4), 1, code_unit, data_unit))
        return none;
    at = own + 8 + 2 * pointer;
    skipped = read_number(&at, 0);
    long length = return_address - (uintptr_t)bases.function;
    if (!apply(&rule, at + skipped, own + 4 + read_fixed(own, 4), length, code_unit, data_unit))
        return none;
    int known = rule.from == STACK_POINTER || rule.from == FRAME_POINTER;
    return known && rule.return_at ? rule : none;
}
