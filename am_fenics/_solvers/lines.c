/* A symmetric matrix of 3 x 3 blocks, and Gauss-Seidel sweeps that solve for a line of nodes at a time.

   Only the lower triangle is stored, by rows, and each sweep reads it once. A row ends with its diagonal
   block. Before that comes the block for the node before it in its line, if there is one. */
#include <stdint.h>
#include <string.h>

typedef double Block[3][3];
/* A node's three components and a spare one, which is zero in any vector that is multiplied. */
typedef double Vector __attribute__((vector_size(32), aligned(8)));

typedef struct {
  const int32_t *row_start, *column;
  Block *blocks, *inverse_pivots;
  const int32_t *line_start, *line_end; /* a line ends after its last node that is laid */
} Lines;

#define EACH(i) _Pragma("GCC unroll 3") for (int i = 0; i < 3; ++i)

/* Reads one number past the block, which the arrays have room for. */
#define ROW(block, i) (*(const Vector *)(block)[i])
#define SUMS(v) ((Vector){(v)[0][0] + (v)[0][1] + (v)[0][2], (v)[1][0] + (v)[1][1] + (v)[1][2], \
                          (v)[2][0] + (v)[2][1] + (v)[2][2], 0})
#define TRANSPOSED_TIMES(block, x) (ROW(block, 0) * (x)[0] + ROW(block, 1) * (x)[1] + ROW(block, 2) * (x)[2])

/* Cell matrices, with the rows and columns of fixed unknowns cut down to their diagonal entry. */
void constrain(int cells, const int32_t *nodes, const uint8_t *fixed, double (*matrices)[24][24]) {
  for (int cell = 0; cell < cells; ++cell)
    for (int i = 0; i < 24; ++i)
      if (fixed[3 * nodes[8 * cell + i / 3] + i % 3])
        for (int j = 0; j < 24; ++j)
          if (j != i) matrices[cell][i][j] = matrices[cell][j][i] = 0;
}

/* Adds each cell's matrix times its scale. `slots` gives the block for each pair of its corners, or -1 above
   the diagonal. */
void add_cells(const Lines *lines, int cells, const int32_t (*slots)[8][8], const double (*matrices)[24][24],
               const double *scales) {
  for (int cell = 0; cell < cells; ++cell) {
    const double scale = scales[cell];
    for (int a = 0; a < 8; ++a)
      for (int b = 0; b < 8; ++b)
        if (slots[cell][a][b] >= 0) {
          double(*restrict block)[3] = lines->blocks[slots[cell][a][b]];
          EACH(i) EACH(j) block[i][j] += scale * matrices[cell][3 * a + i][3 * b + j];
        }
  }
}

static inline void combine_corners(double to[restrict 24][24], const double from[restrict 24][24],
                                   const double weights[restrict 8][8], double scale) {
  for (int row = 0; row < 24; ++row) {
    double sum[24] = {0};
    _Pragma("GCC unroll 8") for (int a = 0; a < 8; ++a)
      _Pragma("omp simd") for (int j = 0; j < 24; ++j) sum[j] += weights[a][row / 3] * from[3 * a + row % 3][j];
    for (int j = 0; j < 24; ++j) to[j][row] += scale * sum[j];
  }
}

/* Adds P'KP times its scale to the matrix of each cell's parent. `weights` is P, from the parent's corners to
   the cell's. */
void add_to_parents(int cells, const int32_t *parent, const double (*weights)[8][8],
                    const double (*matrices)[24][24], const double *scales, double (*coarse)[24][24]) {
  for (int cell = 0; cell < cells; ++cell) {
    if (scales[cell] == 0) continue;
    double half[24][24] = {{0}};
    combine_corners(half, matrices[cell], weights[cell], 1);
    combine_corners(coarse[parent[cell]], half, weights[cell], scales[cell]);
  }
}

/* That of a node in no active cell is zero. */
static void invert(Block inverse, const Block a) {
  EACH(i) EACH(j) inverse[j][i] = a[(i + 1) % 3][(j + 1) % 3] * a[(i + 2) % 3][(j + 2) % 3] -
                                  a[(i + 1) % 3][(j + 2) % 3] * a[(i + 2) % 3][(j + 1) % 3];
  const double determinant = a[0][0] * inverse[0][0] + a[0][1] * inverse[1][0] + a[0][2] * inverse[2][0];
  EACH(i) EACH(j) inverse[i][j] = determinant > 0 ? inverse[i][j] / determinant : 0;
}

void factorise(const Lines *lines, int count) {
  for (int line = 0; line < count; ++line)
    for (int node = lines->line_start[line]; node < lines->line_end[line]; ++node) {
      const Block *diagonal = lines->blocks + lines->row_start[node + 1] - 1;
      Block pivot;
      memcpy(pivot, diagonal, sizeof pivot);
      if (node > lines->line_start[line]) EACH(i) {
          const Vector solved = TRANSPOSED_TIMES(lines->inverse_pivots[node - 1], diagonal[-1][i]);
          EACH(j) EACH(k) pivot[i][j] -= diagonal[-1][j][k] * solved[k];
        }
      invert(lines->inverse_pivots[node], pivot);
    }
}

static inline void gather_row(const Lines *lines, int row, int skipped, const Vector *x, Vector *sum) {
  Vector terms[3] = {{0}};
  for (int k = lines->row_start[row], end = lines->row_start[row + 1] - skipped; k < end; ++k)
    EACH(i) terms[i] += ROW(lines->blocks[k], i) * x[lines->column[k]];
  *sum -= SUMS(terms);
}

static inline void scatter_row(const Lines *lines, int row, int skipped, const Vector *x, Vector *y) {
  const Vector own = *x;
  for (int k = lines->row_start[row], end = lines->row_start[row + 1] - skipped; k < end; ++k)
    y[lines->column[k]] -= TRANSPOSED_TIMES(lines->blocks[k], own);
}

typedef struct {
  const char *at, *end;
} Ahead;

/* The processor does not foresee reads that go up a line and down again, so the next line is fetched
   into its second cache. */
static inline Ahead ahead_of(const Lines *lines, int line) {
  return (Ahead){(const char *)lines->blocks[lines->row_start[lines->line_start[line]]],
                 (const char *)lines->blocks[lines->row_start[lines->line_end[line]]]};
}

static inline void fetch_half_a_row(Ahead *ahead) {
  if (ahead->at >= ahead->end) return;
  _Pragma("GCC unroll 8") for (int i = 0; i < 8; ++i) __builtin_prefetch(ahead->at + 64 * i, 0, 1);
  ahead->at += 512;
}

/* Solves each line from `first` up to, or down to, `last` for `load` less what earlier lines exert in x.
   What the solution exerts on those lines is taken off `rest`. */
void sweep(const Lines *lines, int first, int last, const Vector *load, Vector *x, Vector *rest) {
  const int onwards = first < last ? 1 : -1;
  for (int line = first; line != last; line += onwards) {
    Ahead ahead = ahead_of(lines, line + onwards == last ? line : line + onwards);
    const int start = lines->line_start[line], end = lines->line_end[line];
    for (int node = start; node < end; ++node) {
      Vector sum = load[node];
      fetch_half_a_row(&ahead);
      gather_row(lines, node, 1, x, &sum);
      x[node] = TRANSPOSED_TIMES(lines->inverse_pivots[node], sum) * (Vector){1, 1, 1, 0};
    }
    for (int node = end - 1; node >= start; --node) {
      fetch_half_a_row(&ahead);
      scatter_row(lines, node, 1 + (node > start), x + node, rest);
      if (node == start) break;
      const Vector pull = TRANSPOSED_TIMES(lines->blocks[lines->row_start[node + 1] - 2], x[node]);
      x[node - 1] -= TRANSPOSED_TIMES(lines->inverse_pivots[node - 1], pull) * (Vector){1, 1, 1, 0};
    }
  }
}

/* y -= A x */
void subtract_all(const Lines *lines, int count, const Vector *x, Vector *y) {
  for (int line = 0; line < count; ++line)
    for (int node = lines->line_start[line]; node < lines->line_end[line]; ++node) {
      gather_row(lines, node, 0, x, y + node);
      scatter_row(lines, node, 1, x + node, y);
    }
}

/* The rows from `first` on, which hold no diagonal: sums -= B x, and y -= B' values. */
void gather_rows(const Lines *lines, int first, int count, const Vector *x, Vector *sums) {
  for (int i = 0; i < count; ++i) gather_row(lines, first + i, 0, x, sums + i);
}

void scatter_rows(const Lines *lines, int first, int count, const Vector *values, Vector *y) {
  for (int i = 0; i < count; ++i) scatter_row(lines, first + i, 0, values + i, y);
}

/* y += M x, or x += M' y if `back`, for a sparse M from rows of three numbers to those of a vector. */
void transfer(int rows, const int32_t *row_start, const int32_t *column, const double *weight, double (*x)[3],
              Vector *y, int back) {
  for (int row = 0; row < rows; ++row) {
    Vector own = y[row];
    for (int k = row_start[row]; k < row_start[row + 1]; ++k) {
      double *other = x[column[k]];
      if (back) EACH(i) other[i] += weight[k] * own[i];
      else own += weight[k] * (Vector){other[0], other[1], other[2], 0};
    }
    y[row] = own;
  }
}
